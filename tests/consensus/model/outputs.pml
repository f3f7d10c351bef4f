/*
 * A hosted app's output: it goes to the guard at once, and is vouched for and signed afterwards.
 * docs/simulation.md says what is abstracted.
 *
 * For each entry of the journal a copy writes 0 or 1, as it likes. A chain holds what it has
 * written, one bit for each entry. The F Byzantine replicas have sent, vouched for and signed
 * everything, so they add F to each count.
 */

#ifndef N
#define N 4
#endif
#ifndef F
#define F 1
#endif
#define CORRECT (N - F)
#define ENTRIES 2

#ifdef BUG_PASS_ON_F_OUTPUTS
#define WITNESS F
#else
#define WITNESS (F + 1)
#endif

#ifdef BUG_SIGN_ON_A_WITNESS
#define QUORUM (F + 1)
#else
#define QUORUM ((N + F + 2) / 2)
#endif

typedef Replica {
    byte position;         /* how many entries its copy has dealt with */
    byte chain;
    byte stored;           /* how many entries a power cut would leave in its journal */
    byte replayed;         /* how many it found there as it started */
    byte told;             /* how many its latest vouch covers */
    byte sent[ENTRIES];    /* the outputs that it has sent the guard, in any life */
    byte vouched[ENTRIES]  /* the chains that it has vouched for, in any life */
}

Replica replica[CORRECT];
byte sealed[ENTRIES]; /* the outputs that correct replicas have signed */
bit has_restarted;

hidden byte i, alike;
hidden byte no_correct_replica_is_convicted, passed_was_written, not_reached;
#define CHECK(property, holds) property = (holds); assert(property)

#define BIT(r) (1 << (r))
#define HAS(set, r) (((set) >> (r)) & 1)
#define ME replica[p]
#define OUTPUT(e) HAS(ME.chain, e)
#define CHAIN_THROUGH(e) (ME.chain & (BIT((e) + 1) - 1))

#ifdef BUG_VOUCH_FOR_REPLAYED
#define FIRST_VOUCHED 0
#else
#define FIRST_VOUCHED ME.replayed
#endif

/* One round has ordered the entry, and nothing of that need be on disk yet. */
inline write(output) {
    d_step {
        ME.position < ENTRIES ->
        printf("> %d writes %d for entry %d\n", p, output, ME.position);
        ME.chain = ME.chain | (output << ME.position);
        ME.sent[ME.position] = ME.sent[ME.position] | ((ME.position >= ME.replayed) << output);
        ME.position++
    }
}

inline vouch() {
    d_step {
        ME.position > ME.told && ME.position > ME.replayed ->
        printf("> %d vouches through entry %d\n", p, ME.position - 1);
#ifndef BUG_VOUCH_BEFORE_SYNC
        ME.stored = ME.position;
#endif
        for (i : FIRST_VOUCHED .. ME.position - 1) {
            ME.vouched[i] = ME.vouched[i] | BIT(CHAIN_THROUGH(i))
        }
        ME.told = ME.position
    }
}

inline sign(e) {
    d_step {
        ME.replayed <= e && e < ME.told && !HAS(sealed[e], OUTPUT(e)) ->
        alike = F;
        for (i : 0 .. CORRECT - 1) {
            alike = alike + HAS(replica[i].vouched[e], CHAIN_THROUGH(e))
        }
        if
        :: alike >= QUORUM ->
            printf("> %d signs %d for entry %d\n", p, OUTPUT(e), e);
            /* One correct signature for the other output makes a witness with the liars'. */
            CHECK(no_correct_replica_is_convicted, !sealed[e]);
            sealed[e] = BIT(OUTPUT(e))
        :: else
        fi
    }
}

proctype correct_replica(byte p) {
end:
    do
    :: write(0)
    :: write(1)
    :: vouch()
    :: sign(0)
    :: sign(1)
    :: d_step {
        p == 0 && !has_restarted ->
        printf("> %d loses power, and finds %d entries\n", p, ME.stored);
        has_restarted = true;
        ME.replayed = ME.stored; ME.position = 0; ME.chain = 0; ME.told = 0
    }
    od
}

inline pass_on(e, output) {
    alike = F;
    for (i : 0 .. CORRECT - 1) {
        alike = alike + HAS(replica[i].sent[e], output)
    }
    if
    :: alike >= WITNESS ->
        printf("> the guard may pass on %d for entry %d\n", output, e);
        CHECK(passed_was_written, alike > F);
#ifdef REACH_PASSING_BEFORE_SYNC
        CHECK(not_reached, replica[0].stored > e || !HAS(replica[0].sent[e], output));
#endif
#ifdef REACH_SIGNING_ANOTHER_OUTPUT
        CHECK(not_reached, !HAS(sealed[e], 1 - output));
#endif
    :: else
    fi
}

init {
    byte k;
    atomic {
        for (k : 0 .. CORRECT - 1) {
            run correct_replica(k)
        }
    }
end:
    do
    :: d_step { pass_on(0, 0); pass_on(0, 1); pass_on(1, 0); pass_on(1, 1) }
    od
}
