/*
 * Voting, CONFIRM and epoch closing over two epochs. docs/simulation.md says what is abstracted.
 *
 * There are no channels. What a replica has signed is a bit mask of runs that only grows, and
 * anyone may act on a signature at any later time, or never. The F Byzantine replicas have
 * signed everything, so they have no state: they add F to every count.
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
#define EPOCHS 2

#if defined(NO_EARLY_REPORTS) \
    && (defined(BUG_VOTE_AFTER_REPORT) || defined(BUG_CONFIRM_AFTER_REPORT))
#error "NO_EARLY_REPORTS would hide this bug: leave it out"
#endif

#define CORRECT (N - F)
#define QUORUM ((N + F + 2) / 2)
#define REPORTS (N - F - A)
#ifdef BUG_DECIDE_ON_QUORUM
#define FAST QUORUM
#elif defined(BUG_FAST_QUORUM_ONE_SHORT)
#define FAST ((N + 3 * F + A) / 2)
#else
#define FAST ((N + 3 * F + A) / 2 + 1)
#endif

/*
 * Run r claims request r % 2 and slot r / 2. A slot is a sequence number or a switch's version.
 * Each run so conflicts with two others and is compatible with the third.
 */
#define RUNS 4
#define REQUESTS 2
#define ALL_RUNS 15
#define BIT(r) (1 << (r))
#define HAS(set, r) (((set) >> (r)) & 1)
#define RIVALS(set) ((((set) & 9) -> 6 : 0) | (((set) & 6) -> 9 : 0))
#define REQUESTS_OF(set) (((set) | ((set) >> 2)) & 3)
#define CONFLICT(set) (((set) & RIVALS(set)) != 0)

typedef Replica {
    byte voted;     /* runs it signed a vote for */
    byte confirmed; /* runs it stored a certificate and signed a CONFIRM for */
    byte learned;   /* runs it knows to be decided; their rivals are dead */
    bit reported;
    byte report_votes;
    byte report_certificates
}

Replica replica[CORRECT];
byte epoch = 1;
byte spent; /* requests that took effect in an earlier epoch */
byte stale; /* runs whose certificate of the earlier epoch is still accepted */

/* Follow from the signatures: what anyone who saw them all could prove. */
byte certified, decided_fast, decided_slow;
#define DECIDED (decided_fast | decided_slow)

/* Closing */
bit closing;
byte reports_signed, taken, support[RUNS], shown_certificates;

/* Scratch, each used within one step. */
hidden byte i, j, votes, confirms, carried, popular, swap;

/* Each assertion reads one of these, so that Spin's message names it. */
hidden byte no_conflicting_decisions, no_conflicting_carried, decided_is_carried, at_most_once;
hidden byte correct_report_is_valid, not_reached;
#define CHECK(property, holds) property = (holds); assert(property)

/* The rules */

#define ME replica[p]
#define DEAD RIVALS(ME.learned)
#define LIVE_VOTES (ME.voted & ~DEAD)

#ifdef BUG_VOTE_AFTER_REPORT
#define VOTING_OPEN true
#else
#define VOTING_OPEN (!ME.reported)
#endif

#ifdef BUG_CONFIRM_AFTER_REPORT
#define CONFIRMING_OPEN true
#else
#define CONFIRMING_OPEN (!ME.reported)
#endif

#ifdef BUG_VOTE_FOR_SPENT
#define SPENT(r) false
#else
#define SPENT(r) HAS(spent, (r) % REQUESTS)
#endif

/* A certificate names its epoch, so none of them counts in the next. */
#ifdef BUG_ACCEPT_STALE_CERTIFICATE
#define KEPT_CERTIFICATES certified
#else
#define KEPT_CERTIFICATES 0
#endif
#define VALID_CERTIFICATES (certified | stale)

/* An outline names runs by digest, so nobody can tell whether its votes conflict. */
#ifdef NO_OUTLINES
#define VALID_VOTES(set) (!CONFLICT(set))
#define LISTED_VOTES LIVE_VOTES
#else
#define VALID_VOTES(set) true
#define LISTED_VOTES (LIVE_VOTES & ~ME.confirmed)
#endif

#ifdef BUG_BELIEVE_CLAIMED_CERTIFICATE
#define SHOWN(set) true
#else
#define SHOWN(set) (((set) & ~VALID_CERTIFICATES) == 0)
#endif

#ifdef BUG_IGNORE_CLAIMS
#define LOCKED 0
#else
#define LOCKED RIVALS(LIVE_VOTES)
#endif

#define MAY_VOTE(r) (VOTING_OPEN && !SPENT(r) && !HAS(ME.voted | DEAD | LOCKED, r))
#define MAY_CONFIRM(r) \
    (CONFIRMING_OPEN && HAS(VALID_CERTIFICATES & ~(ME.confirmed | ME.learned | DEAD), r))
/* Only news that kills one of its votes lets a replica do more. Other news is left undelivered. */
#define MAY_LEARN(r) (!ME.reported && HAS(DECIDED & RIVALS(LIVE_VOTES), r))

inline count_signatures() {
    for (j : 0 .. RUNS - 1) {
        votes = F;
        confirms = F;
        for (i : 0 .. CORRECT - 1) {
            votes = votes + HAS(replica[i].voted, j);
            confirms = confirms + HAS(replica[i].confirmed, j)
        }
        certified = certified | ((votes >= QUORUM) << j);
        decided_fast = decided_fast | ((votes >= FAST) << j);
        decided_slow = decided_slow | ((confirms >= QUORUM) << j)
    }
    CHECK(no_conflicting_decisions, !CONFLICT(DECIDED));
#ifdef REACH_FAST_PATH
    CHECK(not_reached, !decided_fast);
#endif
#ifdef REACH_CONFIRM
    CHECK(not_reached, !(decided_slow & ~decided_fast));
#endif
#ifdef REACH_VOTING_AGAIN
    /* This replica voted for a run, saw it die, and voted for a rival that was then decided. */
    CHECK(not_reached, !(RIVALS(ME.voted) & ME.voted & DECIDED & ~ME.learned));
#endif
}

/* No rule depends on a replica's name, so states that differ only in the order are merged. */
#define RANK(x) ((x.reported << 20) | (x.report_votes << 16) | (x.report_certificates << 12) \
    | (x.learned << 8) | (x.confirmed << 4) | x.voted)
#define EXCHANGE(field) \
    swap = replica[j].field; replica[j].field = replica[j + 1].field; replica[j + 1].field = swap

inline sort_replicas() {
#ifndef NO_SYMMETRY
    for (i : 2 .. CORRECT) {
        for (j : 0 .. CORRECT - i) {
            if
            :: RANK(replica[j]) > RANK(replica[j + 1]) ->
                EXCHANGE(voted); EXCHANGE(confirmed); EXCHANGE(learned);
                EXCHANGE(reported); EXCHANGE(report_votes); EXCHANGE(report_certificates)
            :: else
            fi
        }
    }
#endif
    skip
}

inline add(set, r) {
    set = set | BIT(r);
    count_signatures();
    sort_replicas()
}

inline act_on(r) {
    if
    :: d_step { !closing && MAY_VOTE(r) -> printf("> %d votes %d\n", p, r); add(ME.voted, r) }
    :: d_step {
        !closing && MAY_CONFIRM(r) -> printf("> %d confirms %d\n", p, r); add(ME.confirmed, r)
    }
    :: d_step { !closing && MAY_LEARN(r) -> printf("> %d learns %d\n", p, r); add(ME.learned, r) }
    fi
}

inline report() {
    printf("> %d reports\n", p);
    ME.reported = true;
    reports_signed++;
    ME.report_votes = LISTED_VOTES;
    ME.report_certificates = ME.confirmed;
    CHECK(correct_report_is_valid, !CONFLICT(LIVE_VOTES))
}

proctype correct_replica(byte p) {
end:
    do
    :: act_on(0)
    :: act_on(1)
    :: act_on(2)
    :: act_on(3)
#if !defined(NO_CLOSING) && !defined(NO_EARLY_REPORTS)
    :: d_step { !closing && !ME.reported -> report(); sort_replicas() }
#endif
    od
}

/* Closing */

inline take_report(its_votes, its_certificates) {
    printf("> agreed report: votes %d, certificates %d\n", its_votes, its_certificates);
    taken++;
    shown_certificates = shown_certificates | its_certificates;
    for (j : 0 .. RUNS - 1) {
        support[j] = support[j] + HAS(its_votes, j)
    }
    skip
}

inline await_reports() {
#ifdef NO_EARLY_REPORTS
    /* A replica does nothing after its report, so it may as well sign it last. */
    d_step {
        !closing;
        for (p : 0 .. CORRECT - 1) {
            report()
        }
        p = 0
    }
#else
    reports_signed == CORRECT
#endif
}

inline forget_replicas() {
    for (i : 0 .. CORRECT - 1) {
        replica[i].voted = 0; replica[i].confirmed = 0; replica[i].learned = 0;
        replica[i].reported = 0; replica[i].report_votes = 0; replica[i].report_certificates = 0
    }
    reports_signed = 0;
    k = 0
}

/*
 * These two stand in for PBFT: any REPORTS valid reports from distinct replicas, the same for
 * everyone. Up to F of them are Byzantine.
 */
inline choose_correct_reports() {
    for (k : 0 .. CORRECT - 1) {
        if
        :: d_step {
            taken < REPORTS -> take_report(replica[k].report_votes, replica[k].report_certificates)
        }
        :: k - taken < CORRECT + F - REPORTS /* left out, if enough others remain */
        fi
    }
    skip;
    d_step { forget_replicas() }
}

inline forge_remaining_reports() {
    do
    :: atomic {
        taken < REPORTS ->
        select (forged_votes : 0 .. ALL_RUNS);
        select (forged_certificates : 0 .. ALL_RUNS);
        skip;
        d_step {
            if
            :: VALID_VOTES(forged_votes) && SHOWN(forged_certificates) ->
                take_report(forged_votes, forged_certificates)
            :: else
            fi;
            forged_votes = 0;
            forged_certificates = 0
        }
    }
    :: else -> break
    od;
    skip
}

inline carry() {
    carried = 0;
#ifndef BUG_DROP_CERTIFICATES
    carried = shown_certificates;
#endif
    popular = 0;
#ifndef BUG_DROP_MAJORITIES
    for (j : 0 .. RUNS - 1) {
        popular = popular | ((2 * support[j] > REPORTS) << j)
    }
#endif
#if defined(BUG_CARRY_RIVAL_OF_CERTIFICATE)
    carried = carried | (popular & ~RIVALS(popular));
#elif defined(BUG_CARRY_RIVAL_MAJORITIES)
    carried = carried | (popular & ~RIVALS(shown_certificates));
#else
    carried = carried | (popular & ~RIVALS(shown_certificates | popular));
#endif
    printf("> epoch %d closes: decided %d, carried %d\n", epoch, DECIDED, carried);
    CHECK(no_conflicting_carried, !CONFLICT(carried));
    CHECK(decided_is_carried, (DECIDED & ~carried) == 0);
    /* Within an epoch, two runs of one request conflict, which is checked above. */
    CHECK(at_most_once, (REQUESTS_OF(carried) & spent) == 0);
#ifdef REACH_CARRYING_BY_MAJORITY
    CHECK(not_reached, !(carried & ~shown_certificates & ~DECIDED));
#endif
#ifdef REACH_SECOND_EPOCH
    CHECK(not_reached, !(spent && DECIDED));
#endif
    spent = spent | REQUESTS_OF(carried)
}

inline open_next_epoch() {
    stale = KEPT_CERTIFICATES;
    certified = 0; decided_fast = 0; decided_slow = 0;
    taken = 0; shown_certificates = 0;
    for (j : 0 .. RUNS - 1) {
        support[j] = 0
    }
    epoch++
}

init {
    byte k, p, forged_votes, forged_certificates;
    atomic {
        for (k : 0 .. CORRECT - 1) {
            run correct_replica(k)
        }
        k = 0
    }
end:
    do
    :: atomic { await_reports(); closing = true; choose_correct_reports() }
        forge_remaining_reports();
        atomic {
            d_step { carry(); open_next_epoch() }
            /* Any requests may be waiting. Those not yet spent are executed. */
            if
            :: spent = spent | 1
            :: spent = spent | 2
            :: spent = spent | 3
            :: skip
            fi;
            closing = epoch > EPOCHS
        }
    od
}
