"""The block sizes, codec ids and quantization levels that define the compressed wire format."""

BLOCK = 256  # entries that share one scale
COLUMNS = 32
TILE = BLOCK * COLUMNS  # entries handled at a time: their float32 fit the first-level cache

TINY = 2.0**-64  # a block is scaled up first if its peak is below this

# How a kernel is told which codec to run.
RAW, QSGD, EDEN, HALF_EDEN = 0, 1, 2, 3

LARGEST_BFLOAT16, NAN_BFLOAT16 = 0x7F7F, 0x7FC0  # as bit patterns

# A logarithmic code is 0 for a value below the block's lowest level, then the levels, then ABSENT.
LOG_LEVELS, ABSENT = 14, 15
LOG_RANGE = 28 * 128  # 28 doublings

# The positive Lloyd-Max levels of a unit Gaussian (Max, 1960). The scale absorbs the 1-bit level.
EDEN_LEVELS = {
    1: (1.0,),
    2: (0.4528, 1.5104),
    4: (0.1284, 0.3880, 0.6568, 0.9423, 1.2562, 1.6180, 2.0690, 2.7326),
}
