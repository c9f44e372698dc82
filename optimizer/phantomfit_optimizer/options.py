"""The base of every algorithm's options."""

from pydantic import BaseModel, ConfigDict


class AlgorithmOptions(BaseModel):
    """An algorithm's validated, immutable options.

    Options arrive over the network, so bound every field, and let none name code or a path.
    """

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)
