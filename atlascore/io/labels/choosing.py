"""Deciding which structures of a cohort's files become labels, and under which values."""

import itertools
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path

from atlascore.config.input import InputSettings
from atlascore.errors import InputError
from atlascore.io.files import by_number
from atlascore.io.label_names import LabelName, default_colour
from atlascore.io.labels.structure_table import Entry, read_structure_table
from atlascore.io.labels.structures import Choice, Structure, Wanted, listed, name_key, plain

Listing = Sequence[Structure]
"""The structures of one subject."""

TABLE_REMEDY = "Choose and name structures in a table with the columns name and aliases: --set input.structures=FILE"

_NOT_ANATOMY = {"EXTERNAL", "SUPPORT", "FIXATION", "BOLUS", "CONTROL", "DOSE_REGION", "MARKER", "ISOCENTER"}


def choose(
    listings: Sequence[Listing], settings: InputSettings, known: Mapping[int, LabelName], *, only_known: bool = False
) -> tuple[Choice, list[str]]:
    """Take the structures of the user's table, or with `only_known` those `known`, or else those that most share.

    A structure gets the value that the table or `known` gives its name. Also gives notes on what was decided.
    """
    everyone = [structure for listing in listings for structure in listing]
    own_names = {value: label for value, label in known.items() if label.name != f"Label {value}"}
    if table := settings.structure_table:
        entries, reason = read_structure_table(Path(table), settings.encoding), "listed in input.structures"
    elif only_known and own_names:
        entries = [Entry(label.name, [label.name], value) for value, label in known.items()]
        reason = "whose names already have a label value"
    else:
        entries, reason = _shared(listings), "that more than half of the subjects have"
    trial = Choice(tuple(Wanted(n, LabelName(e.name, (0, 0, 0)), tuple(e.aliases)) for n, e in enumerate(entries)))
    members: list[list[Structure]] = [[] for _ in entries]
    for structure in everyone:
        if wanted := trial.find(structure):
            members[wanted.value].append(structure)
    if not any(members):
        wanted_names = f" ({listed([entry.name for entry in entries])})" if entries else ""
        raise InputError(
            f"There are no structures {reason}{wanted_names}. The label files have: "
            f"{_counted(listings) or 'nothing that encloses a volume'}. {TABLE_REMEDY}"
        )
    values, arbitrary = _values(entries, members, known if only_known else own_names, own_names)
    wanted_labels = [
        Wanted(value, own_names.get(value) or _label(entry, own, value), tuple(entry.aliases), entry.priority or 0)
        for entry, own, value in zip(entries, members, values, strict=True)
    ]
    choice = Choice(tuple(wanted for wanted, own in zip(wanted_labels, members, strict=True) if own), arbitrary)
    notes = [f"Labels are the structures {reason}: {listed([f'{w.value} {w.label.name}' for w in choice.wanted])}."]
    if table and (absent := [entry.name for entry, own in zip(entries, members, strict=True) if not own]):
        notes.append(f"No label file has these structures of input.structures: {listed(absent)}.")
    if spare := _counted([[own for own in listing if not trial.find(own)] for listing in listings]):
        notes.append(f"Structures left out: {spare}.{'' if table else ' The setting input.structures chooses.'}")
    return choice, notes


def _shared(listings: Sequence[Listing]) -> list[Entry]:
    """Give what more than half of the subjects have. The body outline and planning aids count only as a last resort."""
    groups = _by_key(listings)
    shared = [own for own, count in groups if 2 * count > len(listings)]
    anatomy = [own for own in shared if 2 * sum(structure.kind in _NOT_ANATOMY for structure in own) < len(own)]
    entries = [Entry(_usual(own).name, sorted({structure.called for structure in own})) for own in anatomy or shared]
    return sorted(entries, key=lambda entry: by_number(plain(entry.name)))


def _by_key(listings: Sequence[Listing]) -> list[tuple[list[Structure], int]]:
    """Group the spellings of each name, and count the subjects that have it. The commonest comes first."""
    groups = defaultdict(list)
    for structure in itertools.chain(*listings):
        groups[name_key(structure.called)].append(structure)
    counts = Counter(key for listing in listings for key in dict.fromkeys(name_key(own.called) for own in listing))
    return [(groups[key], count) for key, count in counts.most_common()]


def _counted(listings: Sequence[Listing]) -> str:
    share = " ({} of {})" if len(listings) > 1 else ""
    return listed([_usual(own).name + share.format(count, len(listings)) for own, count in _by_key(listings)])


def _usual(structures: Sequence[Structure]) -> LabelName:
    """Give the commonest spelling, of those in which nothing had to be hidden if there are any."""
    clear = [own for own in structures if own.label.name == own.called] or structures
    name = Counter(own.label.name for own in clear).most_common(1)[0][0]
    return next(own.label for own in clear if own.label.name == name)


def _label(entry: Entry, members: Sequence[Structure], value: int) -> LabelName:
    """Fill in what the table leaves open from the files. Their codes hold only for structures of that very name."""
    alike = [own.label.terminology for own in members if name_key(own.called) == name_key(entry.name)]
    colour = entry.colour or (_usual(members).colour if members else default_colour(value))
    return LabelName(entry.name, colour, entry.terminology or next(filter(None, alike), None))


def _values(
    entries: list[Entry], members: list[list[Structure]], used: Mapping[int, LabelName], known: Mapping[int, LabelName]
) -> tuple[list[int], bool]:
    """Give each entry its stated value, or else the number that all files give it, or else the first free one.

    Also tells whether a value is not stated anywhere.
    """
    values, taken, arbitrary = [_stated(entry, known) for entry in entries], {0, *used}, False
    taken.update(values)
    for n, own in enumerate(members):
        if values[n] or not own:
            continue
        numbers = {structure.number for structure in own}
        is_value = all(structure.is_value for structure in own)
        reserved = {0, *known, *values} if is_value else taken
        if len(numbers) == 1 and 0 < min(numbers) < 2**32 and not numbers & reserved and (is_value or len(entries) > 1):
            values[n] = min(numbers)
            taken.add(values[n])
        arbitrary |= not (is_value and values[n])
    free = (value for value in itertools.count(1) if value not in taken)
    return [value or next(free) for value in values], arbitrary


def _stated(entry: Entry, known: Mapping[int, LabelName]) -> int:
    """Give the value that the entry or the known names give it, or 0."""
    exact = [value for value, label in known.items() if plain(label.name) == plain(entry.name)]
    named = exact or [value for value, label in known.items() if name_key(label.name) == name_key(entry.name)]
    if entry.value and entry.value not in named and (named or entry.value in known):
        other = named[0] if named else entry.value
        raise InputError(
            f"input.structures gives {entry.name} the value {entry.value}, but label {other} is already named "
            f"{known[other].name}. Make the two agree, or remove the table's column of values."
        )
    return entry.value or (named[0] if named else 0)
