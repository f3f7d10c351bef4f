"""Every bound on a queue, message or table of the running system."""

KIB = 1024
MIB = 1024 * KIB

# Membership
REPLICAS = 40
MEMBERS = 4096
# How often the replicas, their keys, f, a or the protocol may change.
CHARTERS = 4096
ADDRESS_CHARACTERS = 256
FIGURES_PER_REQUEST = 256

# Requests
COMMAND_BYTES = 4 * KIB
# Only an assignment comes near this. The pool checks it, and nothing after the pool does.
REQUEST_BYTES = 192 * KIB
ANSWER_BYTES = 16 * KIB
PACKET_HEADER_BYTES = 128
PORTS_PER_SWITCH = 1024
CABLES_PER_SWITCH = 512
KEYS_PER_REPORT = 16
IDLE_RULES_PER_REQUEST = 64
REFUSALS_PER_REQUEST = 64
RECEIPTS_PER_REQUESTER = 512
# Half the receipts, so that a request in flight cannot slide out of the window.
REQUESTS_IN_FLIGHT = RECEIPTS_PER_REQUESTER // 2
# Counters outlast a key. Any up to the first may be used, and the clock gets there in 2116. Beyond
# it they rise by the second at most, so that the thief of a key cannot use them all up.
FREE_COUNTERS, COUNTER_LEAP = 2**62, 2**31
WAITING_BYTES_PER_REQUESTER = 2 * MIB
QUERIES_PER_SECOND = 200
# A long answer counts as one more query for each so many rows, or bytes if that is more.
ROWS_PER_QUERY, BYTES_PER_QUERY = 200, 16 * KIB

# Replicated state
STATE_BYTES = 256 * MIB
PARTITION_ENTRIES = 65536
KEY_CHARACTERS = 1024
VALUE_BYTES = 1 * MIB
RULES_PER_SWITCH = 65536
# Rules above the first size share the second, so that all of a switch's fit `UPDATE_BYTES`.
PLAIN_RULE_BYTES, BULKY_RULE_BYTES_PER_SWITCH = 200, 16 * MIB

# The history. The members share the room of each kind of change, but each gets the second size.
HISTORY_BYTES_PER_KIND, HISTORY_BYTES_PER_MEMBER = 2 * MIB, 64 * KIB
# These are in each of the app's snapshots, compressed.
APP_HISTORY_BYTES_PER_KIND = 192 * KIB
# A replica notes when it applied an entry, if its signer's time is further out than this.
HISTORY_SKEW_SECONDS = 30
# What one entry keeps.
HISTORY_CAUSE_BYTES, HISTORY_ANSWER_BYTES = COMMAND_BYTES + 64, 256
HISTORY_RULE_BYTES, HISTORY_FLOWS, FLOW_ID_CHARACTERS = 32 * KIB, 256, 96
REPAIRED_RULES, REPAIRED_RULE_BYTES = 8, 500

# One epoch
RUN_BYTES = 64 * KIB
EPOCH_RUNS = 128
EPOCH_BYTES = 256 * KIB
RUNS_HEARD_PER_PEER = 8 * EPOCH_RUNS
RUN_BYTES_HEARD_PER_PEER = 8 * EPOCH_BYTES
REPORT_REQUESTS = 256
REPORT_BYTES = 1 * MIB
ENCLOSED_REQUESTS = 4 * REPORT_REQUESTS
ENCLOSED_BYTES = 128 * KIB
# An outline and a view change.
CLOSING_BYTES_PER_REPLICA = 32 * KIB
PARTS_PER_MESSAGE = 2048
# Runs and segments.
WORKS_PER_EPOCH = RUNS_HEARD_PER_PEER + REPLICAS + 1
EARLY_MESSAGES_PER_PEER = 1024
EARLY_BYTES_PER_PEER = 4 * MIB
VIEW_TIMEOUT_DOUBLINGS = 8
# The timers lengthen with the round trips between replicas, by at most this factor.
TIMER_STRETCH = 32
# After this many view changes in one epoch, even a suspected coordinator is waited for.
HASTY_VIEWS = 3

# Executing
EXECUTIONS_PER_TURN = 256
EXECUTION_SECONDS_PER_TURN = 0.03
# Every member of a group sends an outcome up to the first size; one does up to the second.
SMALL_OUTCOME_BYTES = 4 * KIB
OUTCOME_BYTES = 4 * MIB
OUTCOME_BYTES_HEARD_PER_PEER = 2 * OUTCOME_BYTES

# Catching up
PART_BYTES_PER_SECOND = 16 * MIB
CLOSED_EPOCHS_BEFORE_CHECKPOINT = 8
FETCH_BYTES = 4 * MIB
FETCH_BACKLOG_BYTES = 256 * KIB
CHUNK_TIMEOUT_DOUBLINGS = 5
# Those that were replaced a moment ago can still be fetched.
RECENT_CHECKPOINTS = 8
SNAPSHOT_CHUNK_BYTES = 1 * MIB
# The state, and on top of it the answers that even a full state must go on remembering.
SNAPSHOT_BYTES = 2048 * MIB
# A state that is held for a backup is dropped once nobody has asked for it for so long.
BACKUPS_HELD, BACKUP_SECONDS = 2, 60.0

# Evidence
STATEMENTS_PER_REPLICA = 256
SIGNATURE_CACHE = 4096

# Switches
# One is in use, and the others wait in reserve.
LINKS_PER_SWITCH = 8
UPDATES_AHEAD = 256
UPDATE_BYTES = 32 * MIB
UNCONFIRMED_BYTES_PER_SWITCH = 1 * MIB
RESENT_BYTES_PER_SECOND = 1 * MIB
FULL_UPDATES_PER_REPLICA = 4
PACKET_INS_PENDING = 128
PACKET_INS_PENDING_PER_PORT = 32
PACKETS_HELD_PER_REQUEST = 16
ANSWERS_HELD = 16384
# Reading a switch's tables. The rate holds for a guard's dumps, and for what it sends each replica.
TABLE_DUMP_BYTES, TABLE_PART_BYTES, TABLE_BYTES_PER_SECOND = 64 * MIB, 48 * KIB, 1 * MIB
TABLE_DUMP_SECONDS, TABLE_HELD_SECONDS = 5.0, 30.0
TABLE_DUMPS_HELD, TABLE_READS_WAITING = 4, 256
REHEARSED_PACKETS = 16

# Hosted apps
# Under OBFT a run holds an input twice.
FEED_BYTES = 28 * KIB
UNSETTLED_BYTES_PER_SENDER = 256 * KIB
JOURNAL_ENTRIES = 200_000
ENTRIES_FOR_STRAGGLERS = 512
ABSENT_PER_PULSE = 64
OUTPUT_HASHES_PER_VOUCH = 64
CHECKSUMS_PER_OUTPUT_HASH = 256
EXHIBIT_BYTES = 2 * KIB
# For one switch: what the app has not read yet, and what one input makes it write.
APP_BACKLOG_BYTES = 32 * MIB
APP_STATISTICS_BYTES = 4 * MIB
APP_OUTPUT_BYTES = 4 * MIB
APP_SNAPSHOT_BYTES = 16 * MIB
# What a replica may say of an app that it cannot snapshot, or load.
UNKEPT, UNKEPT_CHARACTERS, PROBLEM_CHARACTERS = 8, 400, 1500
PIECES_PER_RESUMPTION = 2048
RESUMPTIONS_PER_REPLICA = 8
APP_LOG_BYTES, APP_LOG_TAIL_BYTES = 16 * MIB, 16 * KIB
# Of the user's files: what a run keeps for replaying, and the most that a copy takes just to read.
APP_FILE_HISTORY_BYTES = 1024 * MIB
APP_FILE_COPY_BYTES = 16 * MIB
OPEN_HTTP_CALLS = 1024
HTTP_RESPONSE_BYTES = HTTP_UPLOAD_BYTES = 4 * MIB
# A hosted app's probes: how long and how many are remembered, and how many wait to be timed.
PROBE_WINDOW_SECONDS, TIMED_PROBES, EARLY_PROBES = 2, 8192, 256
OPEN_UPLOADS = 8
OPEN_WEBSOCKETS = 32
# A question for news gets an answer within the first time. After the second, nobody is asking.
WEBSOCKET_POLL_SECONDS, WEBSOCKET_IDLE_SECONDS = 5, 30
# Through the gateway: sockets, pipes and programs, and what each may have under way in a direction.
CHANNELS = 256
# Of those, connections that others have opened.
CALLERS = 192
CHANNEL_WINDOW_BYTES = 64 * KIB
# A Unix socket's may be larger than UDP's, as Snort's alerts are.
DATAGRAM_BYTES = 128 * KIB
REPORT_FRAME_BYTES = 256 * KIB
TLS_SETTINGS = 16
# What the gateway has told an app while it loaded, which a snapshot keeps.
LOADING_REPORT_BYTES = 4 * MIB

# Links
PEER_FRAME_BYTES = OUTCOME_BYTES + MIB
CLIENT_FRAME_BYTES = 2 * COMMAND_BYTES
GATEWAY_FRAME_BYTES = 2 * RUN_BYTES
REASSIGNER_FRAME_BYTES = 2 * MIB
SEND_QUEUE_BYTES = 64 * MIB
REQUESTER_SEND_QUEUE_BYTES = 16 * MIB
READ_BYTES_PER_TURN = 256 * KIB
CLIENT_READ_BYTES_PER_TURN = 16 * KIB
# For all links of one member: in one turn of the loop, and as a share of all time.
MEMBER_SECONDS_PER_TURN = 0.005
MEMBER_SHARE_OF_TIME = 1 / 3
# A member whose messages are of no use more often than this is not read for a while.
WASTED_MESSAGES_PER_SECOND = 1024
# Each time that one which is no replica goes straight on, its pause is so many times as long.
MUTED_SECONDS, MUTED_GROWTH, LONGEST_MUTED_SECONDS = 4.0, 4, 64.0
CONNECTIONS_PER_CLIENT = 256
CONNECTIONS = 4096
HANDSHAKES = 256
# Generous, since one that is cut short on a starved machine must be paid for again.
HANDSHAKE_SECONDS = 60.0
HTTP_REQUEST_BYTES = 8 * KIB
