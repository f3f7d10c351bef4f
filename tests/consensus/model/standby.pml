/*
 * Proposing an OBFT run when only F + 1 of the group execute, and a vote counts as a proposal.
 * docs/simulation.md says what is abstracted.
 *
 * There is one run. Until a correct replica has proposed it, it may be forged. The F Byzantine
 * replicas show each replica their proposals and votes for it, or nothing.
 */

#ifndef N
#define N 4
#endif
#ifndef F
#define F 1
#endif
#ifndef A
#define A 0
#endif
#define CORRECT (N - F)
#define WITNESS (F + 1)
#define GROUP (2 * F + A + 1)

/* Sets of correct replicas. The executors come first, then the standbys, then the outsiders. */
int executors, members;
int proposed, voted, crashed;

hidden int i, size, owing;
hidden byte vote_is_for_an_execution, everyone_votes, not_reached;
#define CHECK(property, holds) property = (holds); assert(property)

#define BIT(p) (1 << (p))
#define HAS(set, p) (((set) >> (p)) & 1)
#define FIRST(count) (BIT(count) - 1)
#define LIVE (FIRST(CORRECT) & ~crashed)

#ifdef BUG_COUNT_A_VOTER_TWICE
#define LIARS (2 * F)
#else
#define LIARS F
#endif

#ifdef BUG_VOTE_IS_NO_PROPOSAL
#define BACKERS proposed
#else
#define BACKERS (proposed | voted)
#endif

#ifdef BUG_NEVER_STEP_IN
#define MAY_EXECUTE executors
#else
#define MAY_EXECUTE members
#endif

/* A member that has seen a witness votes, and no longer has a reason to execute. */
#define YET_TO_PROPOSE (MAY_EXECUTE & LIVE & ~proposed & ~voted)

inline count(set) {
    size = 0;
    for (i : 0 .. CORRECT - 1) {
        size = size + HAS(set, i)
    }
    skip
}

/* Only what live, correct replicas have sent is sure to arrive. */
inline check_progress() {
    count(BACKERS & LIVE);
    owing = YET_TO_PROPOSE | (size >= WITNESS -> LIVE & ~voted : 0);
    CHECK(everyone_votes, owing || !(LIVE & ~voted));
#ifdef REACH_STANDING_BY
    CHECK(not_reached, LIVE & ~voted || !(members & ~executors & ~proposed));
#endif
}

proctype correct_replica(byte p) {
end:
    do
    /* A standby may step in at any time, which covers every mismatch and every delay. */
    :: d_step {
        HAS(YET_TO_PROPOSE, p) ->
        printf("> %d executes and proposes\n", p);
        proposed = proposed | BIT(p);
        check_progress()
    }
    :: d_step {
        HAS(LIVE & ~voted, p) ->
        count(BACKERS);
        if
        :: LIARS + size >= WITNESS ->
            printf("> %d votes\n", p);
            CHECK(vote_is_for_an_execution, proposed != 0);
            voted = voted | BIT(p);
            check_progress()
        :: else
        fi
    }
    :: d_step {
        HAS(LIVE, p) ->
        count(crashed);
        if
        :: size < A -> printf("> %d crashes\n", p); crashed = crashed | BIT(p); check_progress()
        :: else
        fi
    }
    od
}

init {
    byte k, lying_executors, lying_members;
    atomic {
        select (lying_executors : 0 .. F);
        select (lying_members : lying_executors .. F);
        executors = FIRST(WITNESS - lying_executors);
        members = FIRST(GROUP - lying_members);
        printf("> correct executors %d, correct members %d\n", executors, members);
        for (k : 0 .. CORRECT - 1) {
            run correct_replica(k)
        }
    }
}
