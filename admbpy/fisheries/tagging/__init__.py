"""What can be learnt from tags."""

# The public names of each module, which admbpy.fisheries offers.
NAMES: dict[str, tuple[str, ...]] = {
    "increments": ("tag_increments",),
    "likelihoods": ("TagFates", "UniformOutliers"),
    "returns": ("tag_returns",),
}
