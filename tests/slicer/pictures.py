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
SIDE, WIDTH = 380, 500


def grab(user, name):
    user.settle()
    user.root.resize(WIDTH, 100)
    user.settle()
    user.root.resize(WIDTH, user.root.heightForWidth(WIDTH))
    user.settle()
    fields = [field for field in user.visible(pythonqt.QtWidgets.QLineEdit) if str(HOME) in field.text()]
    for field in fields:
        field.setText(field.text().replace(str(HOME), "~"))
    user.root.grab().save(str(IMAGES / f"slicer-{name}.png"))


def slice_view(logic):
    """Draw a view as the application does: Slicer's slice pipeline and its displayable managers."""
    node = logic.GetSliceNode()
    window, renderer, interactor = vtk.vtkRenderWindow(), vtk.vtkRenderer(), vtk.vtkGenericRenderWindowInteractor()
    window.SetOffScreenRendering(True)
    window.SetSize(SIDE, SIDE)
    window.SetNumberOfLayers(2)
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
    for manager in (
        "vtkMRMLSegmentationsDisplayableManager2D",
        "vtkMRMLMarkupsDisplayableManager",
        "vtkMRMLColorLegendDisplayableManager",
    ):
        if not factory.IsDisplayableManagerRegistered(manager):
            factory.RegisterDisplayableManager(manager)
    managers = slicer.vtkMRMLDisplayableManagerGroup()
    managers.Initialize(factory, renderer)
    managers.SetMRMLDisplayableNode(node)
    for legend in slicer.util.getNodesByClass("vtkMRMLColorLegendDisplayNode"):
        slicer.mrmlScene.InvokeEvent(slicer.mrmlScene.NodeAddedEvent, legend)  # A real view would have heard of it.
        legend.Modified()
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
    grab(user, "start")
    user.click("Try the demo")
    user.wait()
    user.click("Segment")
    user.wait()
    user.click_row("Left thalamus")
    grab(user, "segment")
    grab_views("result")
    user.tab("Build an atlas")
    user.click("Add the demo's subjects")
    user.wait()
    user.click("Browse…", answer=HOME / "My atlas")
    user.click("Build the atlas")
    jobs = user.session.jobs
    user.wait_until(lambda: ((jobs.fraction or 0) > 0.15 and jobs.seconds_left and jobs.long) or not jobs.busy)
    grab(user, "build")
    jobs.cancel()
    user.tab("Review an atlas")
    user.choose("Overlay", "Probability of Left thalamus")
    user.wait()
    grab(user, "review")
    grab_views("atlas")
    user.tab("Register")
    user.choose("Fixed volume", "Atlas template")
    user.choose("Moving volume", "Demo scan")
    user.click("Masks and starting point")
    user.click("Register")
    user.wait()
    grab(user, "register")
    user.tab("Segment")
    user.choose("Output", "A new segmentation")
    user.click("Advanced")
    grab(user, "settings")
    user.leave()


if __name__ == "__main__":
    main()
