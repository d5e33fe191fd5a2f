"""Sizes past which pgest refuses at once, rather than run out of time or memory."""

SPEC_BYTES = 1_000_000
SPEC_DEPTH = 20
TERM_CHARACTERS = 1_000
TERM_DEPTH = 20
DESIGN_COLUMNS = 2_000
CATEGORY_LEVELS = 200
UNSTRUCTURED_OCCASIONS = 60
CROSS_PRODUCT_BYTES = 2 * 1024**3
ARMS = 20
ARM_COEFFICIENTS = 1_000
DRAWS = 100_000
GRID_SIZE = 2_000
FOLDS = 100
LAGS = 30
EFFECT_TIMES = 60  # that have effects of their own
NESTED_PARAMETERS = 4_000  # over all lags or times
