"""Finding a person's name in text, however it is spelt there.

Text is searched in Latin letters without accents, so that any script can be compared with any other.
"""

import itertools
import re
import unicodedata
from contextlib import suppress
from dataclasses import dataclass

from anyascii import anyascii

_PLACEHOLDER = re.compile(
    r"anon.*|pat|patient|sub|subj|subject|ses|case|control|volunteer|participant|phantom|test|study|scan|unknown|none"
    r"|no|name|noname|first(name)?|last(name)?|removed|redacted|deid.*",
    re.IGNORECASE,
)
_WORD = re.compile(r"(?:[^\W\d_]|[?\ufffd])+")
"""A question mark stands where a letter was lost on the way into the header."""
_EDGE = r"(?-i:(?<![A-Za-z])|(?![A-Za-z])|(?<=[a-z])(?=[A-Z])|(?=[A-Z][a-z]))"
"""Where a word begins or ends, as within LiWei."""
_SHORT = 3
"""A word of up to this many letters counts only where it stands alone: Li is not in oblique."""
_MOST_WORDS = 8
_ROMANISED = {"i": "[iyj]{1,2}", "v": "[vwf]{1,2}", "g": "[gkh]", "k": "[kc]", "b": "[bp]", "h": "[ck]?h", "u": "o?u"}
"""Where the ways of putting other scripts into Latin letters differ."""


@dataclass(frozen=True, repr=False)
class Name:
    """One DICOM person name: up to three groups for as many scripts, each with family, given and middle name."""

    words: list[str]
    """Those that could tell who this is: no titles, no initials, and nothing like Anonymous."""
    is_split: bool
    """Whether several components hold a name, as in Berg^Anna."""
    is_code: bool
    """Whether it is such as LUNG-001, which anonymisers put in place of the name."""

    @classmethod
    def of(cls, text: str) -> "Name":
        """Split a header's value."""
        groups = unicodedata.normalize("NFKC", _repaired(text)).split("=")
        # Marks that remain after composing, as Indic vowels do, would split a word.
        parts = [_spelt_marks(part) for group in groups for part in group.split("^")[:3]]
        is_split = sum(any(map(_tells, _WORD.findall(part))) for part in parts) > 1
        if is_code := not is_split and any(map(str.isdigit, text)):
            parts = [re.sub(r"[^\W_]*\d[^\W_]*", " ", part) for part in parts]
        words = _WORD.findall(re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z])", " ", " ".join(parts)))
        return cls(list(filter(_tells, words)), is_split, is_code)

    def pattern(self) -> str:
        """Match any word in `latin` text, and short words where they are joined to another, as in liwei or jlee."""
        words = self.words[:_MOST_WORDS]
        joined = {first + second for first, second in itertools.permutations(words, 2)}
        joined = {word for word in joined if any(_is_short(part) and part in word for part in words)}
        initialled = {form for a, b in itertools.permutations(words, 2) for form in (a[0] + b, b + a[0])}
        forms = [_spellings(word) for word in sorted({*self.words, *joined}, key=lambda word: (-len(word), word))]
        forms += [_spellings(word, alone=True) for word in sorted(initialled) if len(word) <= _SHORT + 1]
        return "|".join(forms)

    def shows_in(self, text: str, *, is_pseudonym: bool = False) -> bool:
        """Tell whether a file or folder called `text` may be named after this person."""
        words, plain = self.words, latin(text)
        if self.is_code or (is_pseudonym and not self.is_split):  # A code has no second word of letters.
            return sum(bool(re.search(_spellings(word), plain, re.IGNORECASE)) for word in set(words)) > 1
        return bool(words and re.search(self.pattern(), plain, re.IGNORECASE)) or self.may_be(text)

    def may_be(self, text: str) -> bool:
        """Tell whether `text` looks like a name in another script than this one: 山田 could be Yamada or Shantian."""
        ours, theirs = self.words, _WORD.findall(unicodedata.normalize("NFKC", text))
        if not ours or not theirs or re.search(r"\d", re.sub(r"\d{6,}|\d{4}(\D\d\d){2}", "", text)):
            return False
        if all(map(_is_latin, theirs)):
            return not any(map(_is_latin, ours)) and sum(map(_tells, re.findall("[A-Z]?[a-z]+|[A-Z]+", text))) > 1
        return not self.is_code and all(map(_is_latin, ours))


def latin(text: str) -> str:
    """Put text into ASCII. A syllable of Chinese or Korean begins with a capital."""
    return anyascii(unicodedata.normalize("NFC", _repaired(text)))


def _repaired(text: str) -> str:
    """Undo the reading of UTF-8 as Latin-1, which follows from a header that does not state its character set."""
    with suppress(UnicodeError):
        return text.encode("latin-1").decode()
    return text


def _spelt_marks(text: str) -> str:
    return "".join(anyascii(letter) if unicodedata.category(letter).startswith("M") else letter for letter in text)


def _is_latin(word: str) -> bool:
    letters = re.sub("[?\ufffd]", "", word)
    return bool(letters) and all(unicodedata.name(letter, "").startswith("LATIN") for letter in letters)


def _is_short(word: str) -> bool:
    return len(anyascii(word)) <= _SHORT


def _tells(word: str) -> bool:
    is_syllable = unicodedata.east_asian_width(word[0]) == "W"
    return (len(word) > 1 or is_syllable) and not _PLACEHOLDER.fullmatch(word)


def _spellings(word: str, *, alone: bool = False) -> str:
    """Match a word with its accents kept, dropped or spelt out and, from its beginning, with a mark inside: O_Brien."""
    known = re.sub("[?\ufffd]", "", word)
    if not (plain := re.sub("[^a-z]", "", anyascii(known).lower())) or 2 * len(known) < len(word):
        return "(?!)"
    if _is_latin(word):
        pieces = [_latin_letter(word.lower(), at) for at in range(len(word.lower()))]
    else:
        pieces = [_ROMANISED.get(letter, letter) for letter in re.sub("[iyj]+", "i", plain.replace("kh", "h"))]
    apart = _EDGE + r"[\W_]?".join(pieces) + _EDGE
    return f"(?:{apart})" if alone or _is_short(word) else f"(?:{apart}|{''.join(pieces)})"


def _latin_letter(word: str, at: int) -> str:
    letter, plain = word[at], re.escape(anyascii(word[at]).lower())
    if letter in "?\ufffd":
        return ".{0,2}"
    if not letter.isascii():  # ü as u or ue, å as aa, đ as dj, š as sh, ß as s; or lost altogether.
        return f"(?:{plain}[aehjyz]?|{plain[:1]}z?|[?_]{{{int(len(word) < 6)},2}})"
    if len(word) <= _SHORT + 1:
        return letter
    if word[max(at - 1, 0) : at + 1] in ("ae", "oe", "ue", "aa"):
        return f"{letter}?"
    return f"{letter}e?" if letter in "aou" else letter
