"""Classical ADI (Marois et al. 2006)."""

from typing import Any

from llsg_dask._types import Float32
from llsg_dask.kernels._medians import column_medians
from llsg_dask.methods._base import Method
from llsg_dask.methods._patch import PatchData


class Median(Method):
    """Subtract each pixel's median over time. It has only the settings of `Method`."""

    _name = "median"

    def _layers(self, data: PatchData, model: Any) -> list[Float32]:
        return [data.values - column_medians(data.values)]
