"""The base of every section, and the kinds of value that sections share."""

import re
from datetime import time
from typing import Annotated, Literal, get_args, get_origin
from zoneinfo import ZoneInfo, available_timezones

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from mpcd.errors import suggestion


class Section(BaseModel):
    """A table of the site file. The docstring under each key is its line in the reference."""

    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        allow_inf_nan=False,
        defer_build=True,
    )

    @model_validator(mode="before")
    @classmethod
    def _keywords_in_any_case(cls, table: object) -> object:
        if not isinstance(table, dict):
            return table
        keywords = {
            (key, str(word).casefold()): word
            for key, field in cls.model_fields.items()
            if get_origin(field.annotation) is Literal
            for word in get_args(field.annotation)
        }
        return {
            key: keywords.get((key, value.strip().casefold()), value)
            if isinstance(value, str)
            else value
            for key, value in table.items()
        }


def time_zone(name: str) -> ZoneInfo:
    try:
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        remedy = suggestion(name, available_timezones(), "Use a name such as Europe/London.")
        raise ValueError(f"no time zone is called '{name}'. {remedy}") from None


def _number_as_text(value: object) -> object:
    return str(value) if type(value) in (int, float) else value


def _time_of_day(value: object) -> object:
    if isinstance(value, time):
        return value
    found = re.fullmatch(r"(\d{1,2})[:.]([0-5]\d)(?::00)?", str(value).strip())
    if not isinstance(value, str) or not found or (int(found[1]), int(found[2])) > (24, 0):
        raise ValueError('write a time of day such as "7:00" or "19:30"')
    return time(int(found[1]) % 24, int(found[2]))


def _weekday(value: object) -> object:
    text = str(value).lower()
    return next((day for day in WEEKDAYS if len(text) >= 3 and day.startswith(text)), value)


def _not_a_flag(value: object) -> object:
    if isinstance(value, bool):
        raise ValueError("should be a number")
    return value


def _infinite_as_none(value: object) -> object:
    return None if value in (float("inf"), "inf") else value


_Day = Literal["monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday"]
WEEKDAYS: tuple[str, ...] = get_args(_Day)

Id = Annotated[str, BeforeValidator(_number_as_text)]
TimeOfDay = Annotated[time, BeforeValidator(_time_of_day)]
Weekday = Annotated[_Day, BeforeValidator(_weekday)]
Positive = Annotated[float, Field(gt=0), BeforeValidator(_not_a_flag)]
NonNegative = Annotated[float, Field(ge=0), BeforeValidator(_not_a_flag)]
Limit = Annotated[Positive | None, BeforeValidator(_infinite_as_none)]
