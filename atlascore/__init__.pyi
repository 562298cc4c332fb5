# What editors and type checkers see of the names that __init__.py imports on first use.

from atlascore.config import Config as Config
from atlascore.errors import InputError as InputError
from atlascore.tasks import Progress as Progress
from atlascore.workflows.add import add as add
from atlascore.workflows.apply import apply as apply
from atlascore.workflows.build import build as build
from atlascore.workflows.demo import demo as demo
from atlascore.workflows.evaluate import evaluate as evaluate
from atlascore.workflows.export import export as export
from atlascore.workflows.import_dicom import import_dicom as import_dicom
from atlascore.workflows.register import register as register
from atlascore.workflows.segment import segment as segment
from atlascore.workflows.select import select as select

__version__: str

_with_help: bool
