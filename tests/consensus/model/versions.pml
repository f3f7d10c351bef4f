/*
 * A guard that installs a version while it syncs it, and confirms it after both.
 * docs/simulation.md says what is abstracted.
 *
 * Liars and one correct replica that lags are a witness. So any decided version may be offered at
 * any time, as a step or as a whole configuration, and N, F and A make no difference.
 */

#define VERSIONS 4

byte with_packets; /* the versions whose steps send packets */

/* The version in the guard's file, and the one that a power cut would leave there. */
byte written, on_disk;

/* The guard's memory */
bit has_table;
byte syncing; /* what the sync in the background began with */
byte synced;
byte unsent;  /* the versions whose packets are on their way to the switch */
bit is_taken; /* the switch has answered the barrier for some version */

/* What the others have seen */
byte installed, confirmed, packets_sent;

hidden byte confirmed_is_kept, packets_go_once, not_reached;
#define CHECK(property, holds) property = (holds); assert(property)

#define BIT(v) (1 << (v))
#define MAX(a, b) ((a) > (b) -> (a) : (b))
#define MIN(a, b) ((a) < (b) -> (a) : (b))

#ifdef BUG_TAKE_ANY_VERSION_ON_RESTART
#define WANTED (has_table -> written + 1 : 0)
#else
#define WANTED (written + has_table)
#endif

#ifdef BUG_PACKETS_BEFORE_SYNC
#define SYNCS_FIRST false
#else
#define SYNCS_FIRST (with_packets & BIT(written))
#endif

#ifdef BUG_CREDIT_LATER_WRITES
#define CREDITED written
#else
#define CREDITED syncing
#endif

#if defined(BUG_CONFIRM_BEFORE_SYNC)
#define CONFIRMABLE installed
#elif defined(BUG_CONFIRM_BEFORE_BARRIER)
#define CONFIRMABLE synced
#else
#define CONFIRMABLE MIN(installed, synced)
#endif

inline sync() {
    on_disk = written; synced = written
}

inline take_whole(version) {
    d_step {
        version >= WANTED ->
        printf("> the guard takes all of version %d\n", version);
        has_table = true; written = version;
        sync()
    }
}

inline restart() {
    has_table = false; syncing = 0; unsent = 0; is_taken = false;
    sync()
}

init {
    select (with_packets : 0 .. BIT(VERSIONS) - 1);
end:
    do
    :: take_whole(0)
    :: take_whole(1)
    :: take_whole(2)
    :: take_whole(3)
    :: d_step {
        has_table && written < VERSIONS - 1 ->
        written++;
        printf("> the guard takes the step to version %d\n", written);
        unsent = unsent | (with_packets & BIT(written));
        if
        :: SYNCS_FIRST -> sync()
        :: else
        fi
    }
    :: d_step {
        has_table ->
        printf("> the switch installs version %d\n", written);
#ifdef REACH_GOING_BACK
        CHECK(not_reached, written >= installed);
#endif
        installed = written; is_taken = true;
        CHECK(confirmed_is_kept, installed >= confirmed);
        CHECK(packets_go_once, !(unsent & packets_sent));
        packets_sent = packets_sent | unsent; unsent = 0
    }
    :: d_step { !syncing && synced < written -> syncing = written }
    :: d_step {
        syncing ->
        printf("> the sync of version %d ends\n", syncing);
        on_disk = MAX(on_disk, syncing); synced = MAX(synced, CREDITED); syncing = 0
    }
    :: d_step { on_disk = written } /* the kernel writes back when it likes */
    :: d_step {
        is_taken && CONFIRMABLE > confirmed ->
        confirmed = CONFIRMABLE;
        printf("> the guard confirms version %d\n", confirmed);
        CHECK(confirmed_is_kept, installed >= confirmed);
#ifdef REACH_CONFIRMING
        CHECK(not_reached, false);
#endif
    }
    :: d_step { printf("> the guard restarts\n"); restart() }
    :: d_step { printf("> the power is cut\n"); written = on_disk; restart() }
    od
}
