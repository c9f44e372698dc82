"""What each figure of a validation is called, and how it is written."""

from typing import NamedTuple


class Row(NamedTuple):
    """A figure's label in a table, and the format string for its values."""

    label: str
    form: str

    def text(self, value: float | None) -> str:
        """Format a value, or return a dash for None."""
        return "–" if value is None else self.form.format(value)


_MM, _GY = "{:.2f} mm", "{:.2f} Gy"
ROWS = {
    "count": Row("Landmarks covered", "{:d}"),
    "mean_mm": Row("Mean error", _MM),
    "rms_mm": Row("RMS error", _MM),
    "p95_mm": Row("95th percentile", _MM),
    "max_mm": Row("Largest error", _MM),
    "within_uncertainty_share": Row("Within the 95% radius", "{:.0%}"),
    "folded_share": Row("Folded voxels", "{:.2%}"),
    "covered_share": Row("Covered by the field", "{:.1%}"),
    "rigid_mean_mm": Row("Mean error, rigid only", _MM),
    "dice": Row("Dice", "{:.3f}"),
    "mean_surface_distance_mm": Row("Mean surface distance", _MM),
    "hd95_mm": Row("HD95", _MM),
    "jacobian_min": Row("Least Jacobian", "{:.2f}"),
    "jacobian_median": Row("Median Jacobian", "{:.2f}"),
    "true_jacobian_median": Row("True median Jacobian", "{:.2f}"),
    "jacobian_max": Row("Greatest Jacobian", "{:.2f}"),
    "inverse_mean_mm": Row("Mean inverse error", _MM),
    "inverse_max_mm": Row("Largest inverse error", _MM),
    "dose_median_gy": Row("Median dose error", _GY),
    "dose_mean_gy": Row("Mean dose error", _GY),
    "dose_p95_gy": Row("Dose error, 95th perc.", _GY),
    "true_D90_gy": Row("True D90", _GY),
    "D90_error_gy": Row("Error in D90", "{:+z.2f} Gy"),
    "true_D2cc_gy": Row("True D2cc", _GY),
    "D2cc_error_gy": Row("Error in D2cc", "{:+z.2f} Gy"),
}


def rows_of(columns: dict[str, dict[str, float | None]]) -> dict[str, Row]:
    """Select the rows of the figures that at least one column has."""
    return {key: row for key, row in ROWS.items() if any(key in own for own in columns.values())}
