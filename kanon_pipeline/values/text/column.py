"""A column's different values as text, and what they mean when all are taken together."""

from dataclasses import dataclass
from functools import cached_property

from kanon_pipeline.values.text import dates, numbers
from kanon_pipeline.values.text.dates import Days
from kanon_pipeline.values.text.numbers import Span


@dataclass(frozen=True)
class TextColumn:
    name: str
    texts: list[str]
    is_number: bool = False  # by its type, so that a code may have lost its leading zeros
    date_format: dates.Format | None = None
    decimal_mark: str | None = None
    keeps_zeros: bool = True  # releases of format 1 did not

    @cached_property
    def spans(self) -> list[Span | None]:
        return numbers.spans(self.texts, self.name, self.decimal_mark)

    @cached_property
    def days(self) -> list[Days | None]:
        return dates.days(self.texts, self.name, self.date_format)

    @cached_property
    def has_dates(self) -> bool:
        numeric = sum(numbers.span(text) is not None for text in self.texts)
        if self.date_format is not None or numeric == len(self.texts):
            return self.date_format is not None
        return sum(map(dates.looks_like_a_date, self.texts)) > numeric

    @cached_property
    def is_whole(self) -> bool:
        return all(numbers.is_whole(end) for span in self.spans if span for end in span[:2])

    @cached_property
    def padding(self) -> int:
        """The length of a code such as 02139, if all have that length. Otherwise 0."""
        codes = [text for text in self.texts if text.isdecimal()]
        is_code = len(set(map(len, codes))) == 1 and any(code[0] == "0" for code in codes)
        return len(codes[0]) if is_code and self.keeps_zeros else 0
