"""The sizes past which a study, a query or a message is refused."""

MAX_VARIABLES = 1_000
MAX_POINTS_PER_ROUND = 4_096
MAX_PARTIES = 500
MAX_ROUND = 2**31 - 1
MAX_BYTES_TO_PARTY = 40 * 2**20
MAX_BYTES_TO_COORDINATOR = 2**20
