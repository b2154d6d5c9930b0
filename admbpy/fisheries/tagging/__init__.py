"""What can be learnt from tags."""

# The public names of each module, which admbpy.fisheries offers.
NAMES: dict[str, tuple[str, ...]] = {
    "covariance": ("ancova",),
    "increments": ("tag_increments",),
    "likelihoods": ("TagFates", "UniformOutliers"),
    "matched": ("matched_samples",),
    "movements": ("movement",),
    "returns": ("tag_returns",),
    "tag_abundance": ("abundance",),
}
