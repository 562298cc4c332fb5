"""The paragraph that a user copies into a paper: what was done, with which settings and software."""

import platform
from collections.abc import Sequence
from dataclasses import dataclass
from importlib.metadata import version

import tomli_w

import atlascore
from atlascore.config import Config
from atlascore.config.schema import MACHINE_SETTINGS, without_defaults
from atlascore.config.text import dotted

# By the citation as the text gives it. A source is listed whenever the paragraph cites it.
_SOURCES = {
    "Bookstein 1989": "Bookstein FL (1989). Principal warps: thin-plate splines and the decomposition of deformations. "
    "IEEE Transactions on Pattern Analysis and Machine Intelligence 11(6), 567–585.",
    "Chen 2002": "Chen S (2002). A deformation model for images. PhD thesis, Duke University.",
    "Park et al. 2005": "Park H, Bland PH, Hero AO, Meyer CR (2005). Least biased target selection in probabilistic "
    "atlas construction. MICCAI.",
    "Petrović et al. 2007": "Petrović V, Cootes T, Twining C, Mills A, Taylor C (2007). Automated analysis of "
    "deformable structure in groups of images. British Machine Vision Conference.",
    "Prada and Grupp": "Prada F, Grupp R. Medical image analysis report, project 2.",
    "Tustison et al. 2010": "Tustison NJ, Avants BB, Cook PA, et al. (2010). N4ITK: improved N3 bias correction. "
    "IEEE Transactions on Medical Imaging 29(6), 1310–1320.",
    "Vercauteren et al. 2009": "Vercauteren T, Pennec X, Perchant A, Ayache N (2009). Diffeomorphic demons: efficient "
    "non-parametric image registration. NeuroImage 45(1), S61–S72.",
    "Wang and Yushkevich 2013": "Wang H, Yushkevich PA (2013). Multi-atlas segmentation with joint label fusion and "
    "corrective learning: an open source implementation. Frontiers in Neuroinformatics 7, 27.",
    "Wang et al. 2013": "Wang H, Suh JW, Das SR, Pluta JB, Craige C, Yushkevich PA (2013). Multi-atlas segmentation "
    "with joint label fusion. IEEE Transactions on Pattern Analysis and Machine Intelligence 35(3), 611–623.",
    "Warfield et al. 2004": "Warfield SK, Zou KH, Wells WM (2004). Simultaneous truth and performance level estimation "
    "(STAPLE): an algorithm for the validation of image segmentation. IEEE Transactions on Medical Imaging 23(7), "
    "903–921.",
}
# The description of a series can hold a patient's name, and so can the path of a table.
_PRIVATE_SETTINGS = (*MACHINE_SETTINGS, "input.series", "input.structures", "input.label_names")
_METRICS = {"correlation": "local correlation", "mutual_information": "mutual information"}
_DEFORMATIONS = {
    "diffeo": "a diffeomorphism, composed from coarse to fine of small steps that raise {metric} (step "
    "{config.diffeo.step:g}, gradient smoothing {config.diffeo.gradient_sigma:g} and field smoothing "
    "{config.diffeo.field_sigma:g} voxels), and of a discrete search by self-similarity where that fitted better",
    "tps": "a thin-plate spline (Bookstein 1989) fitted by mutual information (Park et al. 2005)",
    "demons": "diffeomorphic demons (Vercauteren et al. 2009)",
    "facet": "the hierarchical facet model (Chen 2002)",
    "mesh": "a piecewise-affine mesh that minimises absolute differences (Petrović et al. 2007)",
}
_FUSIONS = {
    "joint": "The atlas subjects' labels were merged by joint label fusion (Wang et al. 2013).",
    "vote": "The atlas subjects' labels were merged by majority vote.",
    "weighted": "The atlas subjects' labels were merged by a vote weighted by local patch similarity.",
    "staple": "The atlas subjects' labels were merged by STAPLE (Warfield et al. 2004).",
    "single": "The template's most probable labels were carried onto each scan.",
}
_CORRECTION = "The fusion was corrected by a model learned by leave-one-out (after Wang and Yushkevich 2013)."


@dataclass(frozen=True)
class Methods:
    """A workflow says what it did in `description`. What is said of engine, fusion and software follows `config`."""

    config: Config
    description: str
    references: Sequence[str] = ()
    fusion: bool = False
    """Whether labels were fused."""
    corrected: bool = False
    """Whether a learned correction followed the fusion."""

    def paragraph(self) -> str:
        """Give the text, citing by author and year."""
        config = self.config
        bias = "Slow intensity drift was removed with N4 (Tustison et al. 2010)." if config.bias_correction else ""
        fusion = _FUSIONS[config.fusion] if self.fusion else ""
        correction = _CORRECTION if self.corrected else ""
        sentences = [self.description, bias, self._registration(), fusion, correction, self._software()]
        return " ".join(filter(None, sentences))

    def sources(self) -> list[str]:
        """Give the workflow's references and those that the paragraph cites, each once, in alphabetical order."""
        text = self.paragraph()
        first_authors = {reference.split()[0].rstrip(",") for reference in self.references}
        cited = (source for key, source in _SOURCES.items() if key in text and key.split()[0] not in first_authors)
        return sorted({*self.references, *cited})

    def settings(self) -> str:
        """Give every setting that has a value as TOML, but for the machine's and those that may name a patient."""
        public = self.config.updated(dict.fromkeys(_PRIVATE_SETTINGS))
        return tomli_w.dumps(public.model_dump(mode="json", exclude_none=True))

    def _registration(self) -> str:
        config = self.config
        if config.engine == "midsagittal":
            return "Images were aligned rigidly by their mid-sagittal slices (Prada and Grupp)."
        metric = _METRICS[config.metric]
        kind = "a rigid" if config.engine == "rigid" else "an affine"
        staged = config.affine.optimiser == "staged"
        linear = f"{kind} map that maximises {'global correlation in stages (Prada and Grupp)' if staged else metric}"
        if config.engine not in _DEFORMATIONS:
            return f"Images were registered by {linear}."
        deformation = _DEFORMATIONS[config.engine].format(metric=metric, config=config)
        return f"Images were registered by {linear}, followed by {deformation}."

    def _software(self) -> str:
        changed = ", ".join(
            f"{name} = {value}"
            for name, value in without_defaults(dotted(self.config.model_dump())).items()
            if name not in _PRIVATE_SETTINGS
        )
        libraries = ", ".join(f"{name} {version(name)}" for name in ("NumPy", "SciPy", "Numba", "SimpleITK"))
        return (
            f"The software was atlascore {atlascore.__version__} (Python {platform.python_version()}, {libraries}), "
            f"with its default settings{f' except for {changed}' if changed else ''}."
        )
