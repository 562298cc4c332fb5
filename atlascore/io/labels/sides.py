"""Which labels are each other's left and right, as far as their names or the names table say."""

import re
from collections import defaultdict
from collections.abc import Mapping

from atlascore.io.label_names import LabelName

_SIDES = {
    "left": "left l lh lt lft links linke linker linkes li gauche izquierdo izquierda sinistro sinistra sinister",
    "right": "right r rh rt rechts rechte rechter rechtes re droit droite derecho derecha destro destra dexter",
}
SIDE_OF = {word: side for side, words in _SIDES.items() for word in words.split()}
"""By a word of a name in lower case, "left" or "right"."""


def named_partners(names: Mapping[int, LabelName]) -> dict[int, int]:
    """Pair labels: as the table's column partner says, or else those whose names differ in nothing but their side."""
    stated = {value: own.partner for value, own in names.items() if own.partner in names and own.partner}
    partners = stated | {other: value for value, other in stated.items()}
    alike: dict[tuple[str, ...], list[tuple[str, int]]] = defaultdict(list)
    for value, own in names.items():
        for side, rest in _readings(own) if value not in partners else ():
            alike[rest].append((side, value))
    for found in alike.values():
        if sorted(side for side, _ in found) == ["left", "right"]:
            one, other = (value for _, value in found)
            if one != other and one not in partners and other not in partners:
                partners |= {one: other, other: one}
    return partners


def _readings(label: LabelName) -> list[tuple[str, tuple[str, ...]]]:
    """Give each way to take a name as a side and the rest. In R lobe, left, it may be either word."""
    parted = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=^[LR])(?=[A-Z][a-z])", " ", label.name)
    words = re.findall(r"[^\W_]+", parted.casefold())
    found = [(SIDE_OF[word], (*words[:n], *words[n + 1 :])) for n, word in enumerate(words) if word in SIDE_OF]
    if not found and words and (joined := re.fullmatch("(left|right)(.+)", words[0])):
        found = [(joined[1], (joined[2], *words[1:]))]
    if not found and (codes := label.terminology):
        modifiers = (code.meaning.casefold() for code in (codes.modifier, codes.region_modifier) if code)
        found = [(side, (codes.type.value, *words)) for side in modifiers if side in _SIDES]
    return found
