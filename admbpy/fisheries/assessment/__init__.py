"""From ages to advice."""

# The public names of each module, which admbpy.fisheries offers.
NAMES: dict[str, tuple[str, ...]] = {
    "ageing": ("age_length_key",),
    "assess": ("xsa",),
    "equilibrium": ("per_recruit",),
    "precaution": ("reference_points",),
    "projection": ("forecast",),
    "study": ("ageing_bias",),
}
