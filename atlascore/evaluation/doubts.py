"""Signs, none of which needs labels, that a registration has gone wrong."""

from atlascore.geometry import Transform
from atlascore.registration.pairs import Pair
from atlascore.registration.placing import Placement

_TURN = 60


def remarks(placement: Placement, names: tuple[str, str]) -> list[str]:
    """Say how the two scans were understood, where that is not as they are. `names` are those of fixed and moving."""
    notes = []
    if placement.stripped:
        own, other = names if placement.stripped == "fixed" else names[::-1]
        notes.append(f"The outline of {own} lies within what {other} shows, so they were compared inside it alone.")
    if placement.unlike:
        notes.append(f"The contrasts of {names[0]} and {names[1]} differ, which was allowed for.")
    return notes


def placing_doubts(placement: Placement, names: tuple[str, str]) -> list[str]:
    """Warn of a pose that contradicts the headers, and of a mask that leaves out nearly everything."""
    flags = []
    if placement.turn > _TURN and not placement.given:
        flags.append(
            f"To match {names[0]}, {names[1]} had to be turned by {placement.turn:.0f} degrees from what its header "
            "says. If instead one of its axes is reversed, left and right are now exchanged. Check the orientation of "
            "both in a viewer, and mend the header that is wrong."
        )
    for name, share in zip(names, placement.kept, strict=True):
        if share < 0.1:
            flags.append(
                f"The mask of {name} keeps only {share:.1%} of it. A mask marks what counts: if this one marks a "
                "lesion or something else to be left out, invert it."
            )
    return flags


def doubts(pair: Pair, placement: Placement, transform: Transform, names: tuple[str, str]) -> list[str]:
    """Give a warning for each sign of failure, with its likely cause and a remedy."""
    return placing_doubts(placement, names)
