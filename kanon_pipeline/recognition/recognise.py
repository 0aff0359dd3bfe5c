"""Say what kind of column a sample is, and whether it identifies or is known to be harmless."""

import re
from dataclasses import dataclass, field
from statistics import median

import pyarrow as pa
import pyarrow.compute as pc

from kanon_pipeline.recognition import forms, words
from kanon_pipeline.recognition.column_sample import Sample
from kanon_pipeline.recognition.markers import markers_in
from kanon_pipeline.recognition.suitability import suits_ranges
from kanon_pipeline.sources.typed_cells import as_text, typed
from kanon_pipeline.values.declared.missing import is_marker
from kanon_pipeline.values.text import dates, numbers

_OLDEST = 125
_MOST_VALUES = {"sex": 12, "race": 60, "state": 70, "trait": 600}
_YEAR = re.compile(r"(18|19|20)\d\d")


def looks_like_identifier(distinct: float, rows: int) -> bool:
    return rows >= 20 and distinct > 0.9 * rows


@dataclass
class Examined:
    """`kind` is a key of `words.KINDS`, or empty.

    It may also be `unread`: named as a date or an age, but in a form that cannot be recoded.
    """

    sample: Sample
    markers: list[str] = field(default_factory=list)
    texts: list[str] = field(default_factory=list)  # its different values, without the markers
    kind: str = ""
    date_format: str = ""  # a guess, where a run would need one
    is_measure: bool = False  # a measurement or a date, and no code
    suspicion: str = ""  # why it is a likely identifier

    @classmethod
    def of(cls, sample: Sample) -> "Examined":
        markers = markers_in(sample)
        values = _as_stored(sample, markers)
        values = values.filter(pc.invert(is_marker(values, markers))) if markers else values
        column = cls(sample, markers, Sample(sample.name, values).texts)
        column.kind = column._kind()
        if column.kind in ("date", "birth"):
            are_years = len(column.texts) > 1 and all(map(_YEAR.fullmatch, column.texts))
            is_dated = are_years or column._has_whole_dates()
            column.is_measure = is_dated or suits_ranges(sample.name, values)
        elif column.kind == "age":
            column.is_measure = len(column.texts) > 1 and all(map(_is_a_number, column.texts))
        elif not column.kind:
            title = " ".join(word for title in reversed(sample.titles) for word in title)
            column.is_measure = suits_ranges(title, values)
        if column.kind in ("", "identifier"):
            column.suspicion = column._suspicion()
        return column

    @property
    def length(self) -> int:
        """Of a postcode."""
        return max(3, round(median(map(len, self.texts))))

    @property
    def first_year(self) -> int:
        """Of a column of dates."""
        given = dates.Format(self.date_format) if self.date_format else None
        moments = (given.read(text) for text in self.texts) if given else ()
        years = [moment.year for moment in moments if moment]
        years += [int(found[0]) for text in self.texts if (found := _YEAR.search(text))] * (
            not given
        )
        return min(years, default=0)

    def doubt(self) -> str:
        """Why it is not known to be harmless, or to be what its name says. Empty if it is."""
        if self.kind in ("date", "birth", "age"):
            return ""
        if self.kind == "postcode":
            are_zips = forms.mostly(re.compile(r"\d{3,5}(\.0)?([- ]?\d{4})?").fullmatch, self.texts)
            return "" if are_zips else "it holds no ZIP codes"
        for what, trace in forms.TRACES.items():
            if any(map(trace.search, self.texts)):
                return f"some value holds {what}"
        if self.kind:
            is_plausible = len(self.texts) <= _MOST_VALUES.get(self.kind, len(self.texts))
            return "" if is_plausible else "it has more values than its name suggests"
        return "" if self._is_harmless() else "not known to be harmless"

    def _kind(self) -> str:
        found, texts = self.sample.words, self.texts
        named = [kind for kind, known in words.KINDS.items() if not known.isdisjoint(found)]
        if found & {"first", "last", "middle", "given"} and len(self.sample.titles[0]) == 1:
            named.insert(0, "identifier")
        if "identifier" in named and self._belies_its_name():
            named.remove("identifier")
        if _is_a_count(self.sample) and texts and all(map(_is_a_number, texts)):
            named = []
        is_dated = pa.types.is_date(kind := self.sample.values.type) or pa.types.is_timestamp(kind)
        guess = "" if is_dated else forms.date_format(texts)
        are_years = (
            bool(texts) and {"birth", "date"} & {*named} and all(map(_YEAR.fullmatch, texts))
        )
        if guess is not None or are_years:
            self.date_format = guess or ""
            return "birth" if "birth" in named else "date"
        if not named:
            is_a_sex = len(texts) > 1 and {text.lower() for text in texts} <= forms.SEXES
            return "age" if self._may_be_an_age() else "sex" if is_a_sex else ""
        if named[0] == "age":
            return "age" if self._has_ages() else "unread"
        if named[0] in ("birth", "date"):
            return "town" if "town" in named else "unread"
        return "" if named[0] == "postcode" and not texts else named[0]

    def _belies_its_name(self) -> bool:
        """As "Name of treatment" does, or a `mobile` that is yes or no."""
        said, texts = self.sample.words, self.texts
        if texts and {word for text in texts for word in text.lower().split()} <= forms.ANSWERS:
            return True
        is_only_a_name = said & words.KINDS["identifier"] <= {"name", "names"}
        is_of_a_thing = not words.THINGS.isdisjoint(said) and said.isdisjoint(
            words.PEOPLE | words.STAFF | words.PARTIES | {"first", "last", "by"}
        )
        return is_only_a_name and is_of_a_thing and len(texts) <= self.sample.is_filled.sum() / 4

    def _may_be_an_age(self) -> bool:
        """Whether its name has `age` within it, as `RIDAGEYR` has, and is no `dosage` or `wage`."""
        is_named = any(re.search(r"^age|age(yr|year)", word) for word in self.sample.words)
        return is_named and self._has_ages()

    def _has_ages(self) -> bool:
        """Whether its values look like ages in years, so that 90 is the right cap."""
        spans = [span for span in map(numbers.span, self.texts) if span and not span.low.is_nan()]
        in_years = words.SHORT_UNITS.isdisjoint(self.sample.words)
        are_plausible = sum(span.low > _OLDEST for span in spans) <= len(spans) / 10
        return in_years and are_plausible and len(spans) > len(self.texts) / 2

    def _has_whole_dates(self) -> bool:
        """Whether it has dates to the day, in a form that only a `date_format` can read."""
        given = dates.Format(self.date_format)
        return bool(self.date_format) and all(map(given.read, self.texts))

    def _suspicion(self) -> str:
        sample, texts, rows = self.sample, self.texts, int(self.sample.is_filled.sum())
        are_answers = bool(sample.codebook and sample.codebook.labels)
        for what, form in forms.IDENTIFYING.items():
            if not are_answers and forms.mostly(form.fullmatch, texts):
                return f"it holds {what}"
        if self.kind == "identifier":
            return "by its name"
        has_fractions = any(re.search(r"[.,]\d*[1-9]", text) for text in texts)
        is_named_so = not (words.MEASUREMENTS | words.AMOUNTS).isdisjoint(sample.words)
        if self.is_measure and (has_fractions or is_named_so or _is_a_count(sample)):
            return ""
        are_codes = all(re.fullmatch(r"[\w-]*\d{4}[\w-]*", text) for text in texts)
        if looks_like_identifier(sample.different, rows) or (
            are_codes and sample.different >= rows > 4
        ):
            return "different in nearly every row"
        is_a_key = not words.KEYS.isdisjoint(sample.words) and not _is_a_count(sample)
        is_a_category = not words.CATEGORIES.isdisjoint(sample.words) or are_answers
        is_of_staff = not words.STAFF.isdisjoint(sample.words) and sample.different > 1
        if is_a_key and not is_a_category and (is_of_staff or sample.different > rows / 20):
            return "by its name"
        return "it holds serial numbers" if forms.are_serials(texts) and not is_a_category else ""

    def _is_harmless(self) -> bool:
        """By a name or label of which every word is known, or by values that are plain answers."""
        texts, title = self.texts, set(self.sample.titles[-1])
        said = {word for text in texts for word in text.lower().split()}
        if said and any(said <= plain for plain in (forms.ANSWERS, {"0", "1"}, {"1", "2"})):
            return True
        is_known = title <= words.AMOUNTS | words.CATEGORIES | words.FILLERS | {"id"}
        if not texts or not is_known or any(map(forms.IDENTIFYING["free text"].fullmatch, texts)):
            return False
        # Whole numbers of one length may be ZIP codes or record numbers.
        if all(map(str.isdecimal, texts)) and len(set(map(len, texts))) == 1 and len(texts[0]) > 4:
            return False
        if title & words.CATEGORIES - {"code"}:
            return True
        if "code" in title:  # of what, the name may not say
            return title <= {"code", "reason", "primary", "main"} and not forms.are_serials(texts)
        return bool(title & words.AMOUNTS) and "id" not in title and all(map(_is_a_number, texts))


def _as_stored(sample: Sample, markers: list[str]) -> pa.Array:
    """Its different values. Numbers with a label or two, such as "Refused", are still numbers."""
    if (book := sample.codebook) is None or not book.shown:
        return sample.values
    codes = [code for code in book.shown if as_text(code) not in markers]
    are_numbers = sum(code in book.labels for code in codes) < len(codes) / 2
    return typed(codes if are_numbers else [book.shown[code] for code in codes])


def _is_a_count(sample: Sample) -> bool:
    """Whether it is named as a count, like `num_visits` or "Number of children"."""
    return any(
        len(title) > 1 and title[0] in words.COUNTS and words.PEOPLE.isdisjoint(title[1:2])
        for title in sample.titles
    )


def _is_a_number(text: str) -> bool:
    span = numbers.span(text) or numbers.span(text, ",")
    return span is not None and span.low == span.high
