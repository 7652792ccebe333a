"""The base class of every document that the service publishes."""

from pydantic import BaseModel, ConfigDict


class Published(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False, use_attribute_docstrings=True)
