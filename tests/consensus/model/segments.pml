/*
 * Applying a closing's segments: executing early, a witness's word, the log, and restarts.
 * docs/simulation.md says what is abstracted.
 *
 * Each segment reads one key, and writes one more than it read to a key. The number written is
 * its outcome. The F Byzantine replicas have vouched for every outcome, so they add F to each count.
 */

#ifndef N
#define N 4
#endif
#ifndef F
#define F 1
#endif
#define CORRECT (N - F)
#define SEGMENTS 3
#define KEYS 2
#define NONE 0

#ifdef BUG_TAKE_F_WORDS
#define WITNESS F
#else
#define WITNESS (F + 1)
#endif

typedef Replica {
    byte next;            /* how many segments it has applied */
    byte value[KEYS];
    byte log[SEGMENTS];   /* the outcomes that it has stored, and so vouches for */
    byte early[SEGMENTS]; /* what it computed before a segment's turn */
    bit restarted         /* from then on its application is another */
}

Replica replica[CORRECT];
byte reads[SEGMENTS], writes[SEGMENTS], serial[SEGMENTS];

hidden byte i, words, scratch[KEYS];
hidden byte outcome_is_serial, not_reached;
#define CHECK(property, holds) property = (holds); assert(property)

#define ME replica[p]
#define EXECUTED(s) (ME.value[reads[s]] + 1)
#define MAY_EXECUTE (ME.next < SEGMENTS && ME.log[ME.next] == NONE && !ME.restarted)

inline apply(outcome) {
    ME.log[ME.next] = outcome;
    printf("> %d applies %d for segment %d\n", p, ME.log[ME.next], ME.next);
    CHECK(outcome_is_serial, ME.log[ME.next] == serial[ME.next]);
    ME.value[writes[ME.next]] = ME.log[ME.next];
    ME.early[ME.next] = NONE;
#ifndef BUG_KEEP_SPOILT_EXECUTION
    for (i : 0 .. SEGMENTS - 1) {
        ME.early[i] = (reads[i] == writes[ME.next] -> NONE : ME.early[i])
    }
#endif
    ME.next++
}

inline execute_early(s) {
    d_step { s > ME.next && !ME.restarted && ME.early[s] == NONE -> ME.early[s] = EXECUTED(s) }
}

inline take_word(outcome) {
    d_step {
        ME.next < SEGMENTS && ME.log[ME.next] == NONE ->
        words = F;
        for (i : 0 .. CORRECT - 1) {
            words = words + (replica[i].log[ME.next] == outcome)
        }
        if
        :: words >= WITNESS ->
#ifdef REACH_APPLYING_BY_WORD
            CHECK(not_reached, false);
#endif
            apply(outcome)
        :: else
        fi
    }
}

/* Any replica may execute at any time, which covers every group and every takeover. */
proctype correct_replica(byte p) {
end:
    do
    :: execute_early(1)
    :: execute_early(2)
    :: d_step { MAY_EXECUTE && ME.early[ME.next] == NONE -> apply(EXECUTED(ME.next)) }
    :: d_step {
        MAY_EXECUTE && ME.early[ME.next] != NONE ->
#ifdef REACH_EARLY_EXECUTION
        CHECK(not_reached, false);
#endif
        apply(ME.early[ME.next])
    }
    :: take_word(1)
    :: take_word(2)
    :: take_word(3)
    :: d_step {
        p == 0 && !ME.restarted ->
        printf("> %d restarts\n", p);
        ME.restarted = true; ME.next = 0; ME.value[0] = 0; ME.value[1] = 0;
        ME.early[1] = NONE; ME.early[2] = NONE
    }
    :: d_step {
        ME.next < SEGMENTS && ME.log[ME.next] != NONE ->
#ifdef BUG_EXECUTE_ON_RESTART
        apply(EXECUTED(ME.next) + 1)
#else
        apply(ME.log[ME.next])
#endif
    }
    od
}

init {
    byte k, key;
    atomic {
        for (k : 0 .. SEGMENTS - 1) {
            select (key : 0 .. KEYS - 1);
            reads[k] = key;
            select (key : 0 .. KEYS - 1);
            writes[k] = key
        }
        skip;
        d_step {
            scratch[0] = 0; scratch[1] = 0; key = 0;
            for (k : 0 .. SEGMENTS - 1) {
                serial[k] = scratch[reads[k]] + 1;
                scratch[writes[k]] = serial[k]
            }
            skip
        }
        for (k : 0 .. CORRECT - 1) {
            run correct_replica(k)
        }
    }
}
