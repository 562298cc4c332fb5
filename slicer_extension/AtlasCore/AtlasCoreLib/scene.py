"""Turn files into nodes, and show them."""

from pathlib import Path
from typing import Any

import numpy as np
import slicer
import vtk

from AtlasCoreLib import desktop
from AtlasCoreLib.jobs import Problem

VOLUME, LABEL_MAP = "vtkMRMLScalarVolumeNode", "vtkMRMLLabelMapVolumeNode"
SEGMENTATION, TRANSFORM, TABLE = "vtkMRMLSegmentationNode", "vtkMRMLTransformNode", "vtkMRMLTableNode"
POINTS = "vtkMRMLMarkupsFiducialNode"
TEMPLATE_OF = "AtlasCore.Atlas"
"""The attribute of a template, which names its atlas's folder."""

_READERS = {
    VOLUME: "vtkMRMLVolumeArchetypeStorageNode",
    SEGMENTATION: "vtkMRMLSegmentationStorageNode",
    TRANSFORM: "vtkMRMLTransformStorageNode",
    TABLE: "vtkMRMLTableStorageNode",
}
_PLOT_COLOURS = ((0.0, 0.45, 0.7), (0.84, 0.37, 0.0), (0.0, 0.62, 0.45), (0.8, 0.47, 0.65))


def nodes(*kinds: str) -> list[Any]:
    """List the nodes of some classes that a user may choose."""
    found = (node for kind in kinds for node in slicer.util.getNodesByClass(kind))
    return [node for node in found if not node.GetHideFromEditors()]


def scans() -> list[Any]:
    """List the volumes that are not label maps."""
    return [node for node in nodes(VOLUME) if not node.IsA(LABEL_MAP)]


def holds(node: Any) -> bool:
    """Tell whether there is a node, and it is still in the scene."""
    return node is not None and bool(slicer.mrmlScene.IsNodePresent(node))


def volume_in_view() -> Any:
    """Give the scan that fills the red slice view or, failing that, another, or None."""
    views = sorted(slicer.util.getNodesByClass("vtkMRMLSliceCompositeNode"), key=lambda n: n.GetLayoutName() != "Red")
    by_id = {node.GetID(): node for node in scans()}
    return next(filter(None, (by_id.get(view.GetBackgroundVolumeID()) for view in views)), None)


def add(kind: str, name: str) -> Any:
    """Add a node under a name that no other has."""
    return slicer.mrmlScene.AddNewNodeByClass(kind, slicer.mrmlScene.GenerateUniqueName(name))


def remove(node: Any) -> None:
    """Remove a node, if there is one, with its display and storage nodes."""
    if node is not None:
        roles = ("display", "storage")
        own = [node.GetNthNodeReference(role, n) for role in roles for n in range(node.GetNumberOfNodeReferences(role))]
        for part in (node, *own):
            if holds(part):
                slicer.mrmlScene.RemoveNode(part)


def remove_with_folder(members: list[Any]) -> None:
    """Remove nodes, and the folder of `put_in_folder` if they leave it empty."""
    tree = slicer.mrmlScene.GetSubjectHierarchyNode()
    items = {node: tree.GetItemByDataNode(node) for node in members}
    folders = {tree.GetItemParent(item) for item in items.values() if item} - {tree.GetSceneItemID()}
    for node, item in items.items():
        if item:
            tree.RemoveItem(item, False)
        remove(node)
    for folder in folders:
        if not tree.GetNumberOfItemChildren(folder):
            tree.RemoveItem(folder)


def load(kind: str, path: str | Path, name: str) -> Any:
    """Read a file into a new node."""
    node = add(kind, name)
    try:
        read_into(node, path)
    except Problem:
        remove(node)
        raise
    return node


def read_into(node: Any, path: str | Path) -> None:
    """Read a file into a node. The node forgets the file, so that saving the scene never writes into an atlas."""
    remove(node.GetStorageNode())
    reader = slicer.mrmlScene.AddNewNodeByClass(next(_READERS[kind] for kind in _READERS if node.IsA(kind)))
    reader.SetFileName(str(path))
    if node.IsA(VOLUME):
        reader.SetSingleFile(True)
    if not node.IsA(TABLE):
        node.CreateDefaultDisplayNodes()
    read = reader.ReadData(node)
    slicer.mrmlScene.RemoveNode(reader)
    if not read:
        raise Problem(f"Slicer could not read {path}. Its error log has the details.")


def load_boxes(path: Path) -> list[Any]:
    """Read every region of interest in a markups file, and hide them."""
    earlier = set(nodes("vtkMRMLMarkupsROINode"))
    desktop.application_logic().GetModuleLogic("Markups").LoadMarkups(str(path))
    boxes = [box for box in nodes("vtkMRMLMarkupsROINode") if box not in earlier]
    for box in boxes:
        remove(box.GetStorageNode())
        display = box.GetDisplayNode()
        display.SetVisibility(False)
        display.SetFillVisibility(False)
        display.SetPropertiesLabelVisibility(False)
        display.SetGlyphScale(1.0)
    return boxes


def ijk_to_ras(node: Any) -> Any:
    """Give the matrix of a volume's grid, or of the grid that a segmentation was read on."""
    matrix = vtk.vtkMatrix4x4()
    if node.IsA("vtkMRMLVolumeNode"):
        node.GetIJKToRASMatrix(matrix)
    elif node.GetSegmentation().GetNumberOfLayers():
        node.GetSegmentation().GetLayerDataObject(0).GetImageToWorldMatrix(matrix)
    return matrix


def put_in_folder(members: list[Any], name: str) -> None:
    """Group nodes, if there are any, in the Data module."""
    if not members:
        return
    tree = slicer.mrmlScene.GetSubjectHierarchyNode()
    folder = tree.CreateFolderItem(tree.GetSceneItemID(), tree.GenerateUniqueItemName(name))
    for node in members:
        tree.SetItemParent(tree.GetItemByDataNode(node) or tree.CreateItem(folder, node), folder)
    tree.SetItemExpanded(folder, False)


def show(background: Any, foreground: Any = None) -> None:
    """Fill the slice views with one volume, and lay another half over it."""
    slicer.util.setSliceViewerLayers(background=background, foreground=foreground, label=None, foregroundOpacity=0.5)
    desktop.application_logic().FitSliceToAll()


def show_over(background: Any, foreground: Any) -> None:
    """Change the volumes, and leave the views where the user has put them."""
    slicer.util.setSliceViewerLayers(background=background, foreground=foreground)


def opacity() -> float:
    """Give the opacity of the slice views' foreground."""
    layers = slicer.mrmlScene.GetFirstNodeByClass("vtkMRMLSliceCompositeNode")
    return layers.GetForegroundOpacity() if layers else 0.5


def set_opacity(share: float) -> None:
    """Fade the slice views' foreground."""
    slicer.util.setSliceViewerLayers(foregroundOpacity=share)


def colour_as_map(volume: Any, title: str, top: float | None = None) -> None:
    """Show values from 0 to `top` in warm colours with a legend, and nothing where they are near 0."""
    values = slicer.util.arrayFromVolume(volume)[::2, ::2, ::2]
    top = top or (float(np.percentile(values[values > 0], 99.5)) if values.any() else 1.0)
    display = volume.GetDisplayNode()
    display.SetAndObserveColorNodeID("vtkMRMLColorTableNodeIron")
    display.SetAutoWindowLevel(False)
    display.SetWindowLevelMinMax(0, top)
    display.SetThreshold(0.02 * top, max(top, volume.GetImageData().GetScalarRange()[1]))
    display.SetApplyThreshold(True)
    legend = slicer.vtkSlicerColorLogic.AddDefaultColorLegendDisplayNode(volume)
    legend.SetTitleText(title)
    legend.SetLabelFormat("%.3g")
    legend.SetNumberOfLabels(3)
    legend.SetSize(0.12, 0.35)
    legend.SetPosition(0.98, 0.85)
    for text in (legend.GetTitleTextProperty(), legend.GetLabelTextProperty()):
        text.SetFontSize(14)


def jump_to(box: Any) -> None:
    """Move every slice view to the middle of a region of interest."""
    centre = [0.0] * 3
    box.GetCenterWorld(centre)
    _jump(centre)


def jump_to_peak(volume: Any) -> None:
    """Move every slice view to a voxel in the middle of a volume's highest values."""
    voxels = slicer.util.arrayFromVolume(volume)
    highest = np.argwhere(voxels == voxels.max())[:, ::-1]
    middle = highest[np.linalg.norm(highest - highest.mean(0), axis=1).argmin()]
    _jump(ijk_to_ras(volume).MultiplyPoint([*middle.tolist(), 1])[:3])


def _jump(centre: Any) -> None:
    for view in slicer.util.getNodesByClass("vtkMRMLSliceNode"):
        view.JumpSliceByOffsetting(*centre)


def show_table(table: Any) -> None:
    """Switch to a layout with a table view, and show the table in it."""
    layout = slicer.mrmlScene.GetFirstNodeByClass("vtkMRMLLayoutNode")
    layout.SetViewArrangement(slicer.vtkSlicerTablesLogic.GetLayoutWithTable(layout.GetViewArrangement()))
    desktop.application_logic().GetSelectionNode().SetActiveTableID(table.GetID())
    desktop.application_logic().PropagateTableSelection()


def add_plot(chart: dict[str, Any]) -> Any:
    """Make a chart node of one of atlascore's charts. Hovering over a point shows its subject."""
    node = add("vtkMRMLPlotChartNode", "Embedding")
    node.SetTitle(chart["title"])
    node.SetXAxisTitle(chart["x_label"])
    node.SetYAxisTitle(chart["y_label"])
    for number, series in enumerate(chart["series"]):
        table = add(TABLE, f"Embedding {series['name']}")
        names = series["names"] or [series["name"]] * len(series["x"])
        for title, values in (("subject", names), ("x", series["x"]), ("y", series["y"])):
            column = vtk.vtkStringArray() if title == "subject" else vtk.vtkDoubleArray()
            column.SetName(title)
            for value in values:
                column.InsertNextValue(value)
            table.GetTable().AddColumn(column)
        points = slicer.mrmlScene.AddNewNodeByClass("vtkMRMLPlotSeriesNode", series["name"] or " ")
        points.SetAndObserveTableNodeID(table.GetID())
        points.SetPlotType(points.PlotTypeScatter)
        points.SetXColumnName("x")
        points.SetYColumnName("y")
        points.SetLabelColumnName("subject")
        points.SetLineStyle(points.LineStyleSolid if series["style"] == "line" else points.LineStyleNone)
        points.SetMarkerStyle(points.MarkerStyleDiamond if series["style"] == "marked" else points.MarkerStyleCircle)
        points.SetColor(*_PLOT_COLOURS[number % len(_PLOT_COLOURS)])
        node.AddAndObservePlotSeriesNodeID(points.GetID())
    return node


def remove_plot(chart: Any) -> None:
    """Remove a chart, if there is one, with its series and their tables."""
    series = [chart.GetNthPlotSeriesNode(n) for n in range(chart.GetNumberOfPlotSeriesNodes())] if chart else []
    for node in (chart, *series, *(points.GetTableNode() for points in series if points)):
        remove(node)


def show_plot(chart: Any) -> None:
    """Switch to a layout with a plot view, and show the chart in it."""
    desktop.application_logic().GetModuleLogic("Plots").ShowChartInLayout(chart)
