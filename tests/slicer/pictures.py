"""Make the pictures of docs/slicer.md, and the icons, from the demo cohort: `python -m tests.slicer.pictures`."""

import os

import numpy as np
from PIL import Image, ImageDraw
from vtkmodules.util.numpy_support import vtk_to_numpy

from atlascore.phantom import LABELS, phantom
from tests.slicer import application, pythonqt
from tests.slicer.application import HOME, ROOT, slicer, vtk
from tests.slicer.user import User

IMAGES = ROOT / "docs" / "images"
SIDE = 380


def grab(user, name, height):
    user.settle()
    user.root.resize(500, height)
    user.settle()
    for field in user.visible(pythonqt.QtWidgets.QLineEdit):
        field.setText(field.text().replace(str(HOME), "~"))
    user.root.grab().save(str(IMAGES / f"slicer-{name}.png"))


def slice_view(logic):
    """Draw a view as the application does: Slicer's slice pipeline and its displayable managers."""
    node = logic.GetSliceNode()
    window, renderer, interactor = vtk.vtkRenderWindow(), vtk.vtkRenderer(), vtk.vtkGenericRenderWindowInteractor()
    window.SetOffScreenRendering(True)
    window.SetSize(SIDE, SIDE)
    window.AddRenderer(renderer)
    interactor.SetRenderWindow(window)
    mapper, actor = vtk.vtkImageMapper(), vtk.vtkActor2D()
    mapper.SetInputConnection(logic.GetImageDataConnection())
    mapper.SetColorWindow(255)
    mapper.SetColorLevel(127.5)
    actor.SetMapper(mapper)
    renderer.AddViewProp(actor)
    factory = slicer.vtkMRMLSliceViewDisplayableManagerFactory.GetInstance()
    factory.SetMRMLApplicationLogic(application.logic)
    for manager in ("vtkMRMLSegmentationsDisplayableManager2D", "vtkMRMLMarkupsDisplayableManager"):
        if not factory.IsDisplayableManagerRegistered(manager):
            factory.RegisterDisplayableManager(manager)
    managers = slicer.vtkMRMLDisplayableManagerGroup()
    managers.Initialize(factory, renderer)
    managers.SetMRMLDisplayableNode(node)
    node.Modified()
    window.Render()
    shot = vtk.vtkWindowToImageFilter()
    shot.SetInput(window)
    shot.ReadFrontBufferOff()
    shot.Update()
    managers.SetMRMLDisplayableNode(None)
    return vtk_to_numpy(shot.GetOutput().GetPointData().GetScalars()).reshape(SIDE, SIDE, 3)[::-1].copy()


def grab_views(name):
    Image.fromarray(np.hstack([slice_view(logic) for logic in application.slice_logics.values()])).save(
        IMAGES / f"slicer-{name}.png"
    )


def draw_icons():
    image, labels = phantom(1, size=512, ndim=2)
    pixels = np.repeat(np.clip(image.voxels[0, ..., None] / 4.6, 0, 255), 3, 2)
    for value, (name, colour) in LABELS.items():
        if "white" not in name and "cortex" not in name:
            pixels[labels.voxels[0] == value] = colour
    icon = Image.new("RGBA", (560, 560))
    ImageDraw.Draw(icon).rounded_rectangle((0, 0, 559, 559), 90, (24, 52, 82))
    icon.paste(Image.fromarray(pixels.astype(np.uint8)), (56, 24), Image.fromarray(image.voxels[0] > 0))
    for path in ("AtlasCore.png", "AtlasCore/Resources/Icons/AtlasCore.png"):
        icon.resize((128, 128), Image.Resampling.LANCZOS).save(ROOT / "slicer_extension" / path)


def main():
    IMAGES.mkdir(exist_ok=True)
    draw_icons()
    os.environ["PATH"] = f"{application.write_launcher(HOME / 'bin')}{os.pathsep}{os.environ['PATH']}"
    pythonqt.application.setStyle("Fusion")
    pythonqt.application.setFont(pythonqt.QtGui.QFont("DejaVu Sans", 9))
    for logic in application.slice_logics.values():
        logic.ResizeSliceNode(SIDE, SIDE)
    application.install_without_pip(HOME)
    user = User(HOME)
    user.click("Load the demo cohort")
    user.wait()
    user.click_row("phantom02")
    grab(user, "cohort", 440)
    user.tab("Build")
    user.click("More settings")
    grab(user, "settings", 400)
    user.click("More settings")
    user.click("Build the atlas")
    user.wait_until(lambda: (user.session.jobs.fraction or 0) > 0.4 and user.session.jobs.seconds_left)
    grab(user, "build", 420)
    user.wait()
    user.tab("Review")
    user.choose("Over it", "Probability of Left thalamus")
    user.wait()
    grab(user, "review", 560)
    grab_views("atlas")
    user.tab("Segment")
    user.click("Segment")
    user.wait()
    user.click_row("Left thalamus")
    grab(user, "segment", 780)
    grab_views("result")
    user.tab("Register")
    user.choose("Fixed volume", "Atlas template")
    user.choose("Moving volume", "Demo scan")
    user.click("Register")
    user.wait()
    grab(user, "register", 380)
    user.leave()


if __name__ == "__main__":
    main()
