"""Replaces names, IDs and dates with pseudonyms, consistently within one upload.

A word is replaced by a word, such as `anon3`, and a number by a number. The readers then make the
same of a structure's name as before: `Rectum_00001` is still plainly the rectum.
"""

import itertools
import re
import secrets
import unicodedata
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from datetime import date, timedelta

from phantomfit_anatomy.deidentifying.vocabulary import STEMS, folded, is_known, is_needed

_LETTERS = r"[^\W\d_]+"
_DATE = r"(?:\d\d?[-._/]\d\d?[-._/](?:19|20)\d\d|(?:19|20)\d\d[-._/]\d\d[-._/]\d\d)(?!\d)"
_TOKEN = re.compile(rf"{_DATE}|\d+|{_LETTERS}")
# A number of up to this many digits counts fractions, slices or channels.
_SHORT_DIGITS = 4
# A shorter ID, such as 7 or BT1, cannot be told from the rest of a structure's name.
_SHORTEST_ID = 4
# Fewer digits than these turn up in any long UID by chance.
_TELLING_DIGITS = 6
_STANDARD_UIDS = "1.2.840.10008."
_NOTHING = "(?!)"
_SHIFT_DAYS = range(365, 3650)


@dataclass
class Identities:
    """What an upload says of its patients. `patients` are the IDs that tell them apart."""

    patients: dict[str, None] = field(default_factory=dict)
    names: set[str] = field(default_factory=set)
    ids: set[str] = field(default_factory=set)
    birth_dates: set[str] = field(default_factory=set)


class Pseudonyms:
    """The replacements for the patients' identities, and for the unknown words in `file_names`."""

    def __init__(self, identities: Identities, file_names: Iterable[str]) -> None:
        self._patients = {it: f"patient-{n}" for n, it in enumerate(identities.patients, 1)}
        ids = {unicodedata.normalize("NFC", it).lower() for it in identities.ids}
        self._id_numbers = {
            number
            for it in ids
            for digits in (*re.findall(r"\d+", it), re.sub(r"\D", "", it))
            for number in (digits, digits.lstrip("0"))
            if len(number) > _SHORT_DIGITS or (len(number) == _SHORTEST_ID and number in it)
        }
        whole_ids = set(filter(_is_telling, ids))
        self._ids = _any_of(map(_id_pattern, _longest_first(whole_ids)), re.IGNORECASE)
        long_numbers = {it for it in self._id_numbers if len(it) >= _TELLING_DIGITS}
        self._long_numbers = _any_of(_longest_first(long_numbers))
        names = {word for name in identities.names for word in _name_words(name)}
        self._names = _any_of(
            _name_pattern(it) for it in _longest_first(names) if not is_needed(it)
        )
        self._personal = names | self._id_numbers | identities.birth_dates
        self._personal |= {_bare(folded(it)) for it in whole_ids}
        in_files = {key for name in file_names for _, key in self._words(name) if key}
        self._neutral = _neutral_words(self._personal | set(filter(_is_unknown, in_files)))
        self._uids: dict[str, str] = {}
        self._shift = timedelta(secrets.choice(_SHIFT_DAYS))

    def patient(self, patient_id: str) -> str | None:
        """Return the pseudonym for a patient's ID, or None if the ID is only a placeholder."""
        return self._patients.get(patient_id)

    def text(self, text: str) -> str:
        """Replace the patients' names and IDs, and the words that files were renamed for.

        A name that the readers need as a word, such as Ring or Wall, stays.
        """
        return self._replaced(text, lambda key: key in self._neutral and not is_needed(key))

    def title(self, text: str) -> str:
        """Clean a text that no reader interprets, replacing even a name such as Wall."""
        return self._replaced(text, self._neutral.__contains__)

    def term(self, text: str) -> str:
        """Replace only the patients' names and IDs, in a term such as an isotope or a keyword."""
        return self._replaced(text, lambda key: key in self._personal and not is_needed(key))

    def known_words(self, text: str) -> str:
        """Replace every word that is not known, since nothing says whether it is a name."""
        return self._replaced(
            text, lambda key: _is_unknown(key) or (key in self._neutral and not is_needed(key))
        )

    def is_id(self, digits: str) -> bool:
        """Say whether a number is a patient's ID, or the numeric part of one."""
        return digits in self._id_numbers

    def uid(self, uid: str) -> str:
        """Return the UID unchanged, or a random one if it holds a patient's ID or name."""
        if uid not in self._uids:
            self._uids[uid] = self._new_uid(uid)
        return self._uids[uid]

    def shifted(self, value: str) -> str:
        """Move a DICOM date or date-time back by the upload's secret number of days.

        A value that is not a date becomes empty.
        """
        if not (found := re.fullmatch(r"(\d{4})[-.]?(\d\d)[-.]?(\d\d)([-+.\d]*)", value.strip())):
            return ""
        try:
            day = date(*map(int, found.groups()[:3])) - self._shift
        except (ValueError, OverflowError):
            return ""
        return day.isoformat().replace("-", "") + found[4]

    def _new_uid(self, uid: str) -> str:
        if re.fullmatch(r"[\d.]*", uid):
            holds_id = self._long_numbers.search(uid) or self._id_numbers & set(uid.split("."))
            if uid.startswith(_STANDARD_UIDS) or not (holds_id or self._ids.search(uid)):
                return uid
        elif not uid[0].isdigit():
            # Some anonymisers leave a word, which the readers take for no UID at all.
            return self.known_words(uid)
        elif self.term(uid) == uid:
            return uid
        return f"2.25.{secrets.randbits(128)}"

    def _replaced(self, text: str, is_replaced: Callable[[str], bool]) -> str:
        """Replace each word of the text whose key satisfies `is_replaced`."""
        words = list(self._words(text))
        if not any(key and is_replaced(key) for _, key in words):
            return text
        return "".join(
            self._replacement(word, key) if key and is_replaced(key) else word
            for word, key in words
        )

    def _replacement(self, word: str, key: str) -> str:
        """Return a word's pseudonym, in the same letter case.

        Unless the word is a name or an ID, any stems in it that the readers recognize are kept.
        """
        neutral = self._neutral.get(key, "00000" if key.isdecimal() else "anon")
        if key not in self._personal:
            neutral += "".join(STEMS.findall(key))
        return neutral.upper() if word.isupper() else neutral.title() if word.istitle() else neutral

    def _words(self, text: str) -> Iterator[tuple[str, str]]:
        """Split a text into pieces, each with its look-up key. Punctuation has an empty key."""
        for piece, is_id in _split(self._ids, unicodedata.normalize("NFC", text)):
            if is_id:
                yield piece, _bare(folded(piece))
                continue
            for token, is_token in _split(_TOKEN, piece):
                if not is_token:
                    yield token, ""
                elif token.isdecimal():
                    yield from ((it, it) for it, _ in _split(self._long_numbers, token))
                elif token[0].isdecimal():
                    yield token, _bare(token).zfill(8)
                else:
                    yield from ((it, folded(it)) for it in self._parts(token))

    def _parts(self, word: str) -> Iterator[str]:
        """Split a word round the names in it, and where its letter case changes."""
        key = folded(word)
        if key in self._personal or is_known(key):
            yield word
            return
        places = [at for at, letter in enumerate(word) for _ in folded(letter)] + [len(word)]
        stems = [it.span() for it in STEMS.finditer(key)]
        done = 0
        for name in self._names.finditer(key):
            start, end = name.span()
            # A name within a stem does not count: BladderFull does not mention Mrs Ladd.
            is_in_stem = any(first <= start and end <= last for first, last in stems)
            if not is_in_stem and folded(found := word[places[start] : places[end]]) == name[0]:
                yield from _by_letter_case(word[done : places[start]])
                yield found
                done = places[end]
        yield from _by_letter_case(word[done:])


def _by_letter_case(word: str) -> list[str]:
    """Split a word where its letter case changes, as in BladderFull, unless it is a known word."""
    if is_known(folded(word)):
        return [word]
    shape = "".join("A" if letter.isupper() else "a" for letter in word)
    return [word[it.start() : it.end()] for it in re.finditer("A+(?!a)|A?a+", shape)]


def _name_words(name: str) -> set[str]:
    """Return the ways in which a name's parts may be typed, alone and run together in pairs."""
    lower = unicodedata.normalize("NFC", name).lower()
    spellings = (
        lower,
        lower.translate(str.maketrans({"ä": "ae", "ö": "oe", "ü": "ue", "ø": "oe", "å": "aa"})),
        lower.translate(str.maketrans("øłđı", "oldi")),
    )
    words = set()
    for spelling in spellings:
        parts = [folded(it) for it in re.findall(_LETTERS, spelling)[:12]]
        pairs = map("".join, itertools.permutations(parts, 2))
        words |= {*parts, *(it for it in pairs if len(it) > 3 and not is_known(it))}
    return {it for it in words if len(it) > 1 or not it.isascii()}


def _name_pattern(word: str) -> str:
    """Return the regular expression that finds a name within a longer word.

    Short names occur by chance in many words. So an ASCII name of three letters counts only at
    either end of a word, and a shorter one never counts.
    """
    escaped = re.escape(word)
    if len(word) > 3 or not word.isascii():
        return escaped
    return f"^{escaped}|{escaped}$" if len(word) == 3 else _NOTHING


def _is_telling(patient_id: str) -> bool:
    """Say whether an ID can be replaced as a whole.

    It cannot if it is short, or if it holds a word that the readers need, as `Cervix 1` does.
    """
    needed = [it for it in re.findall(_LETTERS, patient_id) if len(it) > 3 and is_needed(it)]
    return len(_bare(patient_id)) >= _SHORTEST_ID and not needed


def _id_pattern(patient_id: str) -> str:
    """Return a regular expression that finds an ID, with or without separators in it."""
    pattern = r"[-_./ ]?".join(map(re.escape, re.findall(rf"\d+|{_LETTERS}", patient_id)))
    bare = _bare(patient_id)
    # It is not found within a longer number, nor within a longer word unless it has digits too.
    guard = r"[^\W\d_]" if bare.isalpha() else r"\d"
    before = f"(?<!{guard})" if bare.isalpha() or bare[0].isdecimal() else ""
    after = f"(?!{guard})" if bare.isalpha() or bare[-1].isdecimal() else ""
    return before + pattern + after


def _neutral_words(keys: set[str]) -> dict[str, str]:
    """Give each key a numbered pseudonym, in sorted order so that names mostly sort as before."""
    width = len(str(len(keys)))
    numbers = (it for n in itertools.count(1) if (it := f"{n:0{max(width, 5)}}") not in keys)
    words = (it for n in itertools.count(1) if (it := f"anon{n:0{width}}") not in keys)
    return {key: next(numbers if key.isdecimal() else words) for key in sorted(keys)}


def _is_unknown(key: str) -> bool:
    """Say whether a key may identify someone: it is a long number, or not a known word."""
    return len(key) > _SHORT_DIGITS if key.isdecimal() else not is_known(key)


def _bare(text: str) -> str:
    """Remove everything but letters and digits."""
    return re.sub(r"[\W_]", "", text)


def _longest_first(words: Iterable[str]) -> list[str]:
    return sorted(words, key=lambda it: (-len(it), it))


def _any_of(patterns: Iterable[str], flags: int = 0) -> re.Pattern[str]:
    """Compile an expression that matches any of the patterns, or nothing if there are none."""
    return re.compile("|".join(patterns) or _NOTHING, flags)


def _split(pattern: re.Pattern[str], text: str) -> Iterator[tuple[str, bool]]:
    """Yield the matches and the text between them, each with whether it is a match."""
    done = 0
    for match in pattern.finditer(text):
        if match.start() > done:
            yield text[done : match.start()], False
        yield match[0], True
        done = match.end()
    if done < len(text):
        yield text[done:], False
