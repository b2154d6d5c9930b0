"""From ages to advice."""

# The public names of each module, which admbpy.fisheries offers.
NAMES: dict[str, tuple[str, ...]] = {}
