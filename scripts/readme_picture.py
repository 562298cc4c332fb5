"""Draw docs/images/overview.png, the picture that opens the README, from a real run on generated heads."""

import tempfile
from pathlib import Path

import numpy as np
import SimpleITK as sitk
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage

import atlascore
from atlascore.phantom import LABELS, write_phantoms

PICTURE = Path(__file__).resolve().parents[1] / "docs" / "images" / "overview.png"
SUBJECTS = 9
VOXELS = 224
"""From the front of a generated slice to its back."""
WIDTH, HEIGHT, GAP, MARGIN, CAPTION = 399, 456, 130, 20, 56
"""In pixels: a panel, the room for an arrow, the rim of the picture, and the room for the words below."""
TINT = 0.4


def panel(scan: Path, labels: Path) -> Image.Image:
    """Show a slice in grey, with its structures tinted and outlined. Every panel covers the same 187 × 214 mm."""
    image = sitk.ReadImage(scan, sitk.sitkFloat32)
    step = 214 / HEIGHT
    centre = image.TransformContinuousIndexToPhysicalPoint([(side - 1) / 2 for side in image.GetSize()])
    view = sitk.Image([WIDTH, HEIGHT], sitk.sitkUInt8)
    view.SetSpacing([step, step])
    view.SetOrigin(np.subtract(centre, [WIDTH * step / 2, HEIGHT * step / 2]))
    grey = sitk.GetArrayFromImage(sitk.Resample(image, view))
    values = sitk.GetArrayFromImage(sitk.Resample(sitk.ReadImage(labels), view, interpolator=sitk.sitkLabelLinear))
    pixels = np.repeat(np.clip(grey / np.percentile(grey, 99.8), 0, 1)[..., None] * 235, 3, axis=2)
    for value, (_, colour) in LABELS.items():
        inside = values == value
        pixels[inside] += TINT * (colour - pixels[inside])
        pixels[inside & ~ndimage.binary_erosion(inside, iterations=2)] = colour
    return Image.fromarray(pixels.astype(np.uint8))


def mosaic(panels: list[Image.Image]) -> Image.Image:
    """Lay nine panels out in the room of one."""
    whole, size = Image.new("RGB", (WIDTH, HEIGHT)), (WIDTH // 3, HEIGHT // 3)
    for place, part in enumerate(panels):
        whole.paste(part.resize(size, Image.Resampling.LANCZOS), (place % 3 * size[0], place // 3 * size[1]))
    return whole


def row(panels: dict[str, Image.Image], commands: list[str]) -> Image.Image:
    """Put captioned panels side by side, with an arrow for each command between them."""
    picture = Image.new("RGB", (3 * WIDTH + 2 * GAP + 2 * MARGIN, HEIGHT + MARGIN + CAPTION))
    pen, font, middle = ImageDraw.Draw(picture), ImageFont.load_default(25), MARGIN + HEIGHT // 2
    for place, (caption, part) in enumerate(panels.items()):
        left = MARGIN + place * (WIDTH + GAP)
        picture.paste(part, (left, MARGIN))
        pen.text((left + WIDTH // 2, MARGIN + HEIGHT + CAPTION // 2), caption, "white", font, anchor="mm")
        if place:
            tail, tip = left - GAP + 15, left - 15
            pen.line([(tail, middle), (tip - 10, middle)], "white", 4)
            pen.polygon([(tip, middle), (tip - 18, middle - 10), (tip - 18, middle + 10)], "white")
            pen.text((left - GAP // 2, middle - 32), commands[place - 1], "white", font, anchor="mm")
    return picture


def main() -> None:
    """Build an atlas, segment a head that is not in it, and draw both."""
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        cohort = write_phantoms(folder / "cohort", range(1, SUBJECTS + 1), size=VOXELS, ndim=2)
        (scan,) = (write_phantoms(folder / "new", [SUBJECTS + 1], size=VOXELS, ndim=2) / "images").iterdir()
        atlas = atlascore.build(cohort / "images", folder / "atlas", labels=cohort / "labels")
        (found,) = atlascore.segment(scan, atlas, folder / "found").folder.glob("*/labels.nii.gz")
        subjects = [panel(path, cohort / "labels" / path.name) for path in sorted((cohort / "images").iterdir())]
        panels = {
            "Scans with outlines": mosaic(subjects),
            "Their average: the atlas": panel(atlas / "template.nii.gz", atlas / "labels.nii.gz"),
            "A new scan, outlined by it": panel(scan, found),
        }
    row(panels, ["build", "segment"]).quantize(128, Image.Quantize.MAXCOVERAGE, kmeans=2).save(PICTURE, optimize=True)


if __name__ == "__main__":
    main()
