/*
 * One log on three nodes: appends, takeover, abstention, admission of a new disk, archiving and eviction.
 *
 * A request and its effect on a node are one step, and a node's answer is durable. The client keeps
 * the answer and acts on it at any later time, or never, and no client ever learns that it has been
 * replaced. That covers lost, repeated, late and reordered messages, pauses and crashes.
 * A record is its epoch and LSN; a set of nodes, or of LSNs, is a bit mask.
 *
 * After every step, whatever was acknowledged or shown to a reader must still be in the log and be held
 * by a node or the archive, and the archive must hold nothing else. Rivals overlap; a disk may be lost at
 * any moment, or be damaged, in either format; nodes upload, evict, restart and forget an idle log.
 *
 * Left out are six nodes and zones, the local WAL, failures of the store, trimming, salvage and progress.
 * The model checks the rules; the simulator, internal/log/sim, checks the code.
 *
 * -DBREAK=name breaks one rule. -DREACH=name fails as soon as a situation is reached.
 */

#ifndef LSNS
#define LSNS 2   /* records in the log */
#endif
#ifndef EPOCHS
#define EPOCHS 3 /* a first writer and its rivals, who may overlap; the last only takes over */
#endif
#ifndef LOSSES
#define LOSSES 1 /* disks lost */
#endif
#ifndef UNFILLED
#define UNFILLED 0 /* whether a node may have been down when the log was made */
#endif
#ifndef DAMAGE
#define DAMAGE 0 /* whether a disk may be damaged, noticed or not, and not only lost whole */
#endif
#ifndef BREAK
#define BREAK 0
#endif
#ifndef REACH
#define REACH 0
#endif

#define restart_forgets_promise    1
#define read_does_not_fence        2
#define new_disk_votes_absent      3
#define one_absent_ends_the_log    4
#define scan_takes_any_epoch       5
#define no_repair                  6
#define shown_before_the_decision  7
#define decision_ignores_token     8
#define new_disk_acks_unadmitted   9
#define admission_ignores_token    10
#define admission_keeps_old_acks   11
#define upload_above_watermark     12
#define upload_ignores_spans       13
#define evict_above_watermark      14
#define evict_unarchived           15
#define evict_by_stale_spans       16
#define open_log_dropped           17
#define second_loss_too_soon       18
#define damaged_disk_keeps_its_vote 19
#define unsure_disk_votes_in_time  20
#define sure_without_the_watermark 21
#define ack_outlives_a_restart     22
#define broken(rule) (BREAK == rule)

#define takeover_after_losing_a_copy 1
#define commit_on_admitted_disk      2
#define takeover_of_evicted_tail     3
#define excluded_record_evicted      4
#define second_loss                  5
#define takeover_waits_for_a_node    6
#define unsure_disks_agree           7
#define reached(what, when) assert(!(REACH == what && (when)))

#define NODES 3
#define bit(i) (1 << (i))
#define size(set) (((set) & 1) + ((set) >> 1 & 1) + ((set) >> 2 & 1))
#define QW 2
#define QR (broken(one_absent_ends_the_log) -> 1 : 2)
#define NO_DISK 0

/* The metadata, changed only by compare-and-swap. owner[] stands for the list of spans. */
byte token = 1;
byte owner[LSNS + 1] = 1;
byte span_first = 1, span_epoch = 1; /* the last span */
byte span_disk[NODES] = 1;

byte archive[LSNS + 1]; /* the epoch of the record stored */

typedef Node {
	byte disk = 1;
	byte promise = 1; /* in memory only */
	byte watermark;   /* durable */
	byte unsure;      /* the epoch in which it restarted from format 1, until it hears that writer */
	byte held[EPOCHS] /* LSNs, by epoch - 1 */
};
Node node[NODES];
#define holds(n, epoch, lsn) (node[n].held[(epoch) - 1] & bit(lsn))

/* What has been acknowledged or shown to a reader. */
byte committed;
byte told[LSNS + 1];
byte losses;
bool lost_a_copy;

#define stored(l) (archive[l] == told[l] || holds(0, told[l], l) || holds(1, told[l], l) || holds(2, told[l], l))

hidden byte i, j; /* scratch, inside one step */

/* The invariant, checked after every step that could break it. */
inline check() {
	for (i : 1 .. LSNS) {
		assert(!told[i] || told[i] == owner[i]);      /* what was told stays in the log */
		assert(!told[i] || stored(i));                /* and can be read */
		assert(!archive[i] || archive[i] == told[i])  /* the archive holds nothing else */
	}
}

inline tell(lsn, epoch) {
	assert(!told[lsn] || told[lsn] == epoch);
	told[lsn] = epoch;
	committed = (lsn > committed -> lsn : committed)
}

/* ---- A client: takeover, then writer ---- */

#define IDLE 0
#define SCAN 1
#define REPAIR 2
#define WRITE 3
#define DONE 4

/* A recovery read. It fences, and answers for every LSN of the last span's epoch. */
#define ask(n) d_step { phase == SCAN && node[n].promise <= e && !(asked & bit(n)) -> do_ask(n) }
inline do_ask(n) {
	node[n].promise = (broken(read_does_not_fence) -> node[n].promise : e);
	asked = asked | bit(n);
	end = (node[n].watermark > end -> node[n].watermark : end);
	for (i : 1 .. LSNS) {
		if
		:: holds(n, prior, i) -> found = found | bit(i)
		:: broken(scan_takes_any_epoch) && holds(n, 1, i) -> found = found | bit(i); prior = 1
		:: else ->
			if
			:: node[n].disk == member[n] && node[n].unsure == prior -> abstained = abstained | bit(n)
			:: node[n].disk == member[n] && node[n].unsure != prior || broken(new_disk_votes_absent) -> votes[i] = votes[i] | bit(n)
			:: else
			fi
		fi
	};
	member[n] = node[n].disk /* for the next span; a slot not heard from keeps its disk */
}

/* A read quorum must lack a record. Unsure members count only if no node is left to hear from. */
#define everybody(l) (size(asked | votes[l]) == NODES || broken(unsure_disk_votes_in_time))
#define absent(l) (size(votes[l]) >= QR || everybody(l) && size(votes[l] | abstained) >= QR)

/* Repair: a kept record goes to a node unchanged, under the new token. */
#define copy(n, l) d_step { phase == REPAIR && (found & bit(l)) && node[n].promise <= e && !(votes[l] & bit(n)) -> \
	node[n].promise = e; node[n].held[prior - 1] = node[n].held[prior - 1] | bit(l); votes[l] = votes[l] | bit(n) }
#define repaired(l) (l > LSNS || !(found & bit(l)) || size(votes[l]) >= QW || broken(no_repair))

/* Records are pipelined, so a node may get any uncommitted one first. */
#define append(n, l) d_step { phase == WRITE && l > end && node[n].promise <= e && node[n].unsure != e -> do_append(n, l) }
inline do_append(n, l) {
	node[n].promise = e;
	node[n].held[e - 1] = node[n].held[e - 1] | bit(l);
	if
	:: node[n].disk == member[n] || broken(new_disk_acks_unadmitted) -> votes[l] = votes[l] | bit(n)
	:: else
	fi
}

/* A restarted node needs a new session. The writer then forgets its acknowledgements, and sends the watermark. */
#define greet(n) d_step { phase == WRITE && node[n].unsure == e && node[n].promise <= e -> do_greet(n) }
inline do_greet(n) {
	node[n].unsure = 0;
	node[n].watermark = (end > node[n].watermark && !broken(sure_without_the_watermark) -> end : node[n].watermark);
	for (i : 1 .. LSNS) {
		votes[i] = (broken(ack_outlives_a_restart) -> votes[i] : votes[i] & ~bit(n))
	};
	skip
}

/* Admission takes two steps, between which the other members go on committing. */
#define retire(n) d_step { phase == WRITE && !admitting && node[n].disk != member[n] && end < LSNS -> do_retire(n) }
inline do_retire(n) {
	admitting = n + 1; admit_disk = node[n].disk; admit_first = end + 1;
	member[n] = NO_DISK;
	for (i : 1 .. LSNS) {
		votes[i] = (broken(admission_keeps_old_acks) -> votes[i] : votes[i] & ~bit(n))
	};
	skip
}

inline add_span(first) {
	span_first = first; span_epoch = e;
	for (i : first .. LSNS) { owner[i] = e };
	for (i : 0 .. NODES - 1) { span_disk[i] = member[i] }
}

#define each_node(step) :: step(0) :: step(1) :: step(2)
#define each_node_at(step, l) :: step(0, l) :: step(1, l) :: step(2, l)
#if LSNS == 1
#define each_node_and_lsn(step) each_node_at(step, 1)
#elif LSNS == 2
#define each_node_and_lsn(step) each_node_at(step, 1) each_node_at(step, 2)
#else
#error LSNS is 1 or 2
#endif

proctype client(byte e) {
	byte phase = (e == 1 -> WRITE : IDLE);
	byte end;             /* the last LSN known to be committed */
	byte member[NODES];   /* the disks whose answers count */
	byte votes[LSNS + 1]; /* the nodes that said "absent", took a copy, or acknowledged, by phase */
	byte prior, asked, found, abstained;
	byte admitting, admit_disk, admit_first;

	d_step { for (i : 0 .. NODES - 1) { member[i] = (e == 1 -> span_disk[i] : NO_DISK) }; skip };
	do
	:: d_step { phase == IDLE && token == e - 1 -> /* take the token */
		token = e; phase = SCAN; prior = span_epoch; end = span_first - 1;
		for (i : 0 .. NODES - 1) {
			member[i] = span_disk[i];
			for (j : 1 .. LSNS) { /* a slot never filled counts as absent */
				votes[j] = (member[i] == NO_DISK -> votes[j] | bit(i) : votes[j])
			}
		};
		skip }
	each_node(ask)
	:: d_step { phase == SCAN && size(asked) >= QW -> /* find the tail, or go on waiting */
		j = end;
		do
		:: j < LSNS && (found & bit(j + 1)) -> j++
		:: else -> break
		od;
		if
		:: j == LSNS || absent(j + 1) ->
			reached(unsure_disks_agree, j < LSNS && size(votes[j + 1]) < QR);
			reached(takeover_of_evicted_tail, end == LSNS && !found);
			found = found & (bit(j + 1) - bit(end + 1));
			end = j; asked = 0; abstained = 0; phase = REPAIR;
			for (i : 1 .. LSNS) {
				votes[i] = 0;
				if
				:: broken(shown_before_the_decision) && i <= end -> tell(i, owner[i])
				:: else
				fi
			}
		:: else -> reached(takeover_waits_for_a_node, abstained && committed > j)
		fi; skip }
	each_node_and_lsn(copy)
	:: d_step { phase == REPAIR && repaired(1) && repaired(2) && (token == e || broken(decision_ignores_token)) ->
		reached(takeover_after_losing_a_copy, lost_a_copy && found);
		add_span(end + 1); /* the decision */
		for (i : 1 .. end) { j = ((found & bit(i)) -> prior : owner[i]); tell(i, j) };
		for (i : 1 .. LSNS) { votes[i] = 0 };
		found = 0; prior = 0; phase = WRITE;
		if
		:: e == EPOCHS -> phase = DONE; end = 0; member[0] = 0; member[1] = 0; member[2] = 0
		:: else
		fi;
		check(); skip }
	each_node_and_lsn(append)
	:: d_step { phase == WRITE && end < LSNS && size(votes[end + 1]) >= QW -> /* commit, in order */
		end++;
		reached(commit_on_admitted_disk, e == 1 && member[0] > 1 && (votes[end] & 1));
		votes[end] = 0; tell(end, e); check(); skip }
	each_node(greet)
	each_node(retire)
	:: d_step { admitting && (token == e || broken(admission_ignores_token)) ->
		member[admitting - 1] = admit_disk;
		add_span(admit_first);
		admitting = 0; admit_disk = 0; admit_first = 0;
		check(); skip }
	od
}

/* ---- A node, and what can happen to it ---- */

#define upload(n, l, epoch) d_step { holds(n, epoch, l) && archive[l] != epoch && \
	(l <= node[n].watermark || broken(upload_above_watermark)) && (owner[l] == epoch || broken(upload_ignores_spans)) -> \
	archive[l] = epoch; check(); skip }

/* The stale list is the first one, in which epoch 1 owns everything. */
#define excluded(l, epoch) (owner[l] > epoch || broken(evict_by_stale_spans) && epoch != 1)
#define evict(n, l, epoch) d_step { holds(n, epoch, l) && (excluded(l, epoch) || \
	(l <= node[n].watermark || broken(evict_above_watermark)) && (archive[l] || broken(evict_unarchived))) -> \
	reached(excluded_record_evicted, excluded(l, epoch)); \
	node[n].held[epoch - 1] = node[n].held[epoch - 1] & ~bit(l); check(); skip }

#define keep_house(n, l) upload(n, l, 1) :: upload(n, l, 2) :: evict(n, l, 1) :: evict(n, l, 2)

#define learn_watermark(n) d_step { node[n].watermark < committed -> node[n].watermark++ }

/* No promise is on disk: before it answers again, a node takes the metadata's token as its promise. */
#define reload(n) node[n].promise = (broken(restart_forgets_promise) -> 1 : token)
#define restart(n) d_step { reload(n) }

/* An idle log may be forgotten, watermark and all, once the spans say all that the watermark did. */
#define drop(n) d_step { !node[n].held[0] && !node[n].held[1] && \
	(node[n].watermark < span_first || broken(open_log_dropped)) -> node[n].watermark = 0; reload(n) }

/* A further disk may go only when no open span and no unarchived record depends on the last one lost. */
#define whole(n) (span_disk[n] == node[n].disk)
#define settled(l) (l >= span_first || archive[l])
#define healed (whole(0) && whole(1) && whole(2) && settled(1) && settled(LSNS))
#define lose(n) d_step { losses < LOSSES && n <= losses && (!losses || healed || broken(second_loss_too_soon)) -> do_lose(n) }
inline do_lose(n) { /* nodes are alike, so the first loss is node 0's */
	losses++;
	reached(second_loss, losses == 2 && committed);
	lost_a_copy = (REACH == takeover_after_losing_a_copy && told[1] && holds(n, 1, 1));
	node[n].disk++; node[n].watermark = 0; reload(n);
	for (i : 0 .. EPOCHS - 1) { node[n].held[i] = 0 };
	check(); skip
}

/* Damage that a node notices costs the disk its ID, but not the records that are intact. */
#define spoil(n) d_step { DAMAGE && !losses && n == 0 -> losses++; node[n].disk++; node[n].unsure = 0; reload(n) }

/* A node cannot tell whether a disk of format 1 has lost its last writes, so it is unsure after any restart. */
#define doubt(n) d_step { DAMAGE && node[n].unsure != span_epoch -> node[n].unsure = span_epoch; reload(n) }
#define forget(n) d_step { DAMAGE && !losses && n == 0 -> do_forget(n) }
inline do_forget(n) {
	losses++;
	node[n].unsure = (broken(damaged_disk_keeps_its_vote) -> 0 : span_epoch);
	node[n].watermark = 0; reload(n);
	for (i : 0 .. EPOCHS - 1) { node[n].held[i] = 0 };
	check(); skip
}

init {
	atomic {
		if
		:: skip
		:: UNFILLED -> span_disk[0] = NO_DISK
		:: UNFILLED -> span_disk[1] = NO_DISK
		fi;
		run client(1); run client(2);
#if EPOCHS > 2
		run client(3)
#endif
	};
	do
	each_node_and_lsn(keep_house)
	each_node(learn_watermark)
	each_node(restart)
	each_node(drop)
	each_node(lose)
	each_node(spoil)
	each_node(doubt)
	each_node(forget)
	od
}
