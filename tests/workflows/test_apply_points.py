"""Points and meshes through `apply`. SimpleITK must take each result back to where it came from."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest
import SimpleITK as sitk

import atlascore
from atlascore import InputError

ANTS = Path(__file__).parents[1] / "io" / "ants"
CHAIN = [ANTS / "1Warp.nii.gz", ANTS / "0GenericAffine.mat"]
RAS = np.array([-1, -1, 1])


def warp():
    return sitk.DisplacementFieldTransform(sitk.ReadImage(CHAIN[0], sitk.sitkVectorFloat64))


def whole():
    return sitk.CompositeTransform([sitk.ReadTransform(CHAIN[1]), warp()])


@pytest.fixture(scope="module")
def pairs():
    """Points of the fixed image, and the same features in the moving one."""
    fixed, transform = sitk.ReadImage(ANTS / "fixed.nii.gz"), whole()
    indices = np.random.default_rng(0).uniform(1, 10, (200, 3)).tolist()
    points = [fixed.TransformContinuousIndexToPhysicalPoint(index) for index in indices]
    return np.array(points), np.array([transform.TransformPoint(point) for point in points])


def moved(path, text, transform=CHAIN):
    path.write_text(text, "utf-8")
    said, out = [], path.with_name(f"moved-{path.name}")
    atlascore.apply(path, transform, None, out, progress=said.append)
    return out.read_text("utf-8"), [event.message for event in said if event.kind == "warning"]


def table(points, header="x,y,z"):
    return "\n".join([header, *(",".join(map(str, point)) for point in points)])


def numbers(text):
    return np.array([line.split(",") for line in text.splitlines()[1:]], float)


@pytest.mark.parametrize(("header", "signs"), [("X,Y,Z", 1), ("x_lps,y_lps,z_lps", 1), ("r,a,s", RAS), ("l,p,s", 1)])
def test_points_follow_their_image_and_other_columns_stay(tmp_path, pairs, header, signs):
    rows = [f'{n},"a, b",{x},{y},{z},007' for n, (x, y, z) in enumerate(pairs[1] * signs)]
    text, warnings = moved(tmp_path / "p.csv", "\n".join([f",Label,{header},t", *rows]))
    titles, *cells = csv.reader(text.splitlines())
    assert (",".join(titles), cells[5][:2], cells[5][5], warnings) == (f",Label,{header},t", ["5", "a, b"], "007", [])
    np.testing.assert_allclose(np.array(cells)[:, 2:5].astype(float) * signs, pairs[0], atol=1e-3)


def test_a_field_that_carries_a_large_shift_is_undone_and_what_it_misses_is_named(tmp_path, pairs):
    field = sitk.ReadImage(CHAIN[0], sitk.sitkVectorFloat64)
    far = sitk.GetImageFromArray(sitk.GetArrayFromImage(field) + np.array([300, 0, 0]))
    far.CopyInformation(field)
    transform = sitk.DisplacementFieldTransform(sitk.Image(far))
    text, warnings = moved(
        tmp_path / "p.csv", table([*map(transform.TransformPoint, pairs[0].tolist()), (0, 0, 900)]), far
    )
    np.testing.assert_allclose(numbers(text)[:-1], pairs[0], atol=1e-3)
    assert "1 of the 201 points" in warnings[0]


@pytest.mark.parametrize("ndim", [2, 3])
def test_a_b_spline_is_undone(tmp_path, ndim):
    random = np.random.default_rng(ndim)
    spline = sitk.BSplineTransformInitializer(sitk.Image([40] * ndim, sitk.sitkUInt8), [3] * ndim)
    spline.SetParameters(random.uniform(-3, 3, spline.GetNumberOfParameters()).tolist())
    points = random.uniform(6, 33, (30, ndim))
    text, _ = moved(
        tmp_path / "p.csv", table(map(spline.TransformPoint, points.tolist()), "x,y,z"[: 2 * ndim - 1]), spline
    )
    np.testing.assert_allclose(numbers(text), points, atol=1e-3)


@pytest.mark.parametrize(("system", "signs"), [("LPS", 1), ("RAS", RAS)])
def test_markups_keep_their_coordinate_system_and_all_else(tmp_path, pairs, system, signs):
    points = [{"label": "F", "position": position} for position in (pairs[1] * signs).tolist()]
    unplaced = {"positionStatus": "undefined", "position": [0, 0, 0]}
    markup = {"type": "Curve", "coordinateSystem": system, "controlPoints": [*points, unplaced], "display": {"a": 1}}
    (result,) = json.loads(moved(tmp_path / "p.mrk.json", json.dumps({"markups": [markup]}))[0])["markups"]
    assert (result["controlPoints"].pop(), result["display"]) == (unplaced, {"a": 1})
    np.testing.assert_allclose([point["position"] for point in result["controlPoints"]], pairs[0] * signs, atol=1e-3)

    head = ["# Markups fiducial file version = 4.10", f"# CoordinateSystem = {int(system == 'LPS')}"]
    rows = [f'{n},{x},{y},{z},0,0,0,1,1,1,0,"a, b",,,2,0' for n, (x, y, z) in enumerate(pairs[1] * signs)]
    lines = moved(tmp_path / "p.fcsv", "\n".join(head + rows))[0].splitlines()
    assert lines[:2] == head
    assert lines[2].endswith('"a, b",,,2,0')
    np.testing.assert_allclose(
        np.array([line.split(",")[1:4] for line in lines[2:]], float), pairs[0] * signs, atol=1e-3
    )


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("p.csv", "1,2,3\n4,5,6", "no columns of coordinates"),
        ("p.csv", "x,y\n1,2", "two coordinates"),
        ("p.csv", "x,y,z\n1,2,", "line 2: '' is not a coordinate"),
        ("p.csv", "x;y;z\n1,234;2.5;3", "thousands"),
        ("p.csv", "x,y,z", "holds no points"),
        ("p.csv", "name,x,y,z\na,1,2,3\nb,1,1,1\nTotal,2,3,4", "no point"),
        ("p.csv", "# CoordinateSystem = RAS\n# columns = id,x,y,z\n0,1,2,3", "fcsv"),
        ("p.fcsv", "# CoordinateSystem = 2\n0,1,2,3", "coordinate system"),
        ("p.mrk.json", '{"markups": [{"type": "ROI"}]}', "type ROI"),
        ("p.mrk.json", "[]", "holds no markups"),
        ("p.gii", "", "GIFTI"),
    ],
)
def test_what_is_unclear_is_refused(tmp_path, name, text, cause):
    with pytest.raises(InputError, match=cause):
        moved(tmp_path / name, text)


@pytest.fixture
def vtk():
    return pytest.importorskip("vtk")


def sphere(vtk, centre):
    source = vtk.vtkSphereSource(center=tuple(centre), radius=6)
    source.Update()
    return source.GetOutput()


def vertices(mesh):
    return np.array([mesh.GetPoint(n) for n in range(mesh.GetNumberOfPoints())])


@pytest.mark.parametrize(
    ("ending", "kind"),
    [(".vtp", "XMLPolyData"), (".vtk", "PolyData"), (".stl", "STL"), (".ply", "PLY"), (".obj", "OBJ")],
)
def test_a_mesh_in_ras_follows_its_image_in_every_format(vtk, tmp_path, pairs, ending, kind):
    mesh = sphere(vtk, pairs[1].mean(0) * RAS)
    vtk.vtkPolyDataWriter(file_name=str(tmp_path / "m.vtk"), header="SPACE=RAS", input_data=mesh).Write()
    once = atlascore.apply(tmp_path / "m.vtk", sitk.AffineTransform(3), None, tmp_path / f"once{ending}")
    reader = getattr(vtk, f"vtk{kind}Reader")(
        file_name=str(atlascore.apply(once, CHAIN, None, tmp_path / f"out{ending}"))
    )
    reader.Update()
    back = np.array(list(map(whole().TransformPoint, (vertices(reader.GetOutput()) * RAS).tolist()))) * RAS
    assert reader.GetOutput().GetNumberOfPolys() == mesh.GetNumberOfPolys()
    assert np.linalg.norm(back[:, None] - vertices(mesh), axis=2).min(1).max() < 1e-3
    (tmp_path / f"cut{ending}").write_bytes(once.read_bytes()[:20])
    with pytest.raises(InputError, match="damaged"):
        atlascore.apply(tmp_path / f"cut{ending}", CHAIN, None, tmp_path / f"other{ending}")


def test_a_mirrored_mesh_still_faces_outwards(vtk, tmp_path):
    vtk.vtkXMLPolyDataWriter(file_name=str(tmp_path / "m.vtp"), input_data=sphere(vtk, (0, 0, 0))).Write()
    out = atlascore.apply(tmp_path / "m.vtp", sitk.ScaleTransform(3, (-1, 1, 1)), None, tmp_path / "out.vtp")
    reader = vtk.vtkXMLPolyDataReader(file_name=str(out))
    reader.Update()
    mesh = reader.GetOutput()
    normals, points = mesh.GetPointData().GetNormals(), vertices(mesh)
    assert min(np.dot(normals.GetTuple(n), point) for n, point in enumerate(points)) > 5
    assert np.linalg.det(points[[mesh.GetCell(0).GetPointId(n) for n in range(3)]]) > 0
