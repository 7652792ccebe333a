"""The base class and the field types of every JSON document that users send."""

from typing import Annotated

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, Strict

# Far beyond any physical value, and small enough that products of inputs cannot overflow.
LARGEST_NUMBER = 1e12


class Document(BaseModel):
    """Refuses unknown fields, NaN and infinities. A field's docstring is its API description."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, use_attribute_docstrings=True)


def _integer_as_text(value: object) -> object:
    return str(value) if type(value) is int else value


def whole_float_as_integer(value: object) -> object:
    return int(value) if isinstance(value, float) and value.is_integer() else value


def storable_text(text: str) -> str:
    if "\x00" in text:
        raise ValueError("Text cannot hold a NUL character")
    return text


Text = Annotated[str, Field(max_length=500), AfterValidator(storable_text)]
Id = Annotated[
    str,
    Field(min_length=1, max_length=200),
    BeforeValidator(_integer_as_text),
    AfterValidator(storable_text),
]
Flag = Annotated[bool, Strict()]
Number = Annotated[float, Field(strict=True, ge=-LARGEST_NUMBER, le=LARGEST_NUMBER)]
NonNegative = Annotated[float, Field(strict=True, ge=0, le=LARGEST_NUMBER)]
Positive = Annotated[float, Field(strict=True, gt=0, le=LARGEST_NUMBER)]
# A rating is divided by, so it must stay clear of zero.
Rating = Annotated[float, Field(strict=True, ge=1e-6, le=LARGEST_NUMBER)]
Share = Annotated[float, Field(strict=True, ge=0, le=1)]
Probability = Annotated[float, Field(strict=True, gt=0, lt=1)]
VoltagePu = Annotated[float, Field(strict=True, gt=0, le=2)]
Count = Annotated[int, Field(strict=True, ge=1, le=10**9), BeforeValidator(whole_float_as_integer)]
Seed = Annotated[int, Field(strict=True, ge=0, lt=2**53), BeforeValidator(whole_float_as_integer)]
