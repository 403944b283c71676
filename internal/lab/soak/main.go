// Command soak runs real nodes, rival writers and readers through seeded faults, and checks what they saw.
// With -failover, the clients are three hosts of one database under btrlog run --failover.
//
// Every process has a network namespace of its own, and the bridge between them lies in one more that has
// no way out. All of it ends with this process, so the machine's own network is never touched.
//
// An episode holds faults for up to five seconds:
//
//   - partitions, in both directions or one; 1% to 40% packet loss; UDP blocked, or only its large packets;
//   - SIGSTOP or kill -9 of any nodes and clients, up to all nodes; one wiped or zeroed disk in each round;
//   - a store that is killed, frozen or refuses requests, and writes whose replies are lost or that land late.
//
// Each prints its longest time without a commit, and how long recovery took. A round fails unless:
//
//   - after every episode a commit, a fresh end and the tail work again within 90 seconds;
//   - no process ends by itself, and no call fails with anything but a fence;
//   - the final log has every record that was acknowledged or read, and none that nobody appended;
//   - the archive alone gives the same records, and its objects agree with each other;
//   - Porcupine finds the takeovers, appends, fresh ends and reads linearizable.
//
// With -failover, the hosts' own faults often come amid those. Each host has a client that no partition
// cuts off, and whose commits advance one counter. A round fails unless:
//
//   - if nothing else is amiss, another host commits while the primary's fault lasts, and once healed all rejoin;
//   - no number of the counter is acknowledged twice or out of order, as it would be on diverging histories;
//   - in the end every host has every acknowledged commit and the same rows, and passes amcheck.
//
// Its control, -roll-back, restores all disks and alters a standby's row, and each check of the data must notice.
package main

import (
	"flag"
	"fmt"
	"os"
	"slices"
	"time"

	"github.com/btrlog/pgbtrlog/internal/lab/testbed"
)

// roleVariable tells a copy of this program what it is for.
const roleVariable = "SOAK_ROLE"

var (
	seed     = flag.Uint64("seed", uint64(time.Now().Unix()), "the first round's seed; odd ones have three nodes, even ones six")
	rounds   = flag.Int("rounds", 4, "how many clusters to try")
	duration = flag.Duration("duration", time.Minute, "how long each gets new faults")
	rollBack = flag.Bool("roll-back", false, "restore old copies of all disks, which loses commits: succeed only if the check notices")
	loss     = flag.Bool("loss", false, "measure appends and reads under packet loss instead")
	database = flag.Bool("failover", false, "run three database hosts on three nodes, in place of the writers and readers")
	atLeast  = flag.Int("at-least", 0, "with -failover, go on with further rounds until there have been this many failovers")
)

func main() {
	var ok bool
	switch role := os.Getenv(roleVariable); role {
	case "":
		flag.Parse()
		ok = testbed.Main(func(t testbed.TB) { testbed.Isolate(t, os.Args[1:], roleVariable+"=isolated") })
	case "isolated":
		flag.Parse()
		ok = runIsolated()
	default:
		fmt.Fprintln(os.Stderr, runClient(role, os.Args[1:]))
	}
	if !ok {
		os.Exit(1)
	}
}

func runIsolated() bool {
	switch {
	case *loss:
		return testbed.Main(measureLoss)
	case *database && *rollBack:
		return testbed.Main(func(t testbed.TB) { newDatabaseRound(t, *seed).control() })
	case *database:
		return soakDatabases()
	case *rollBack:
		return testbed.Main(func(t testbed.TB) { newRound(t, *seed).rollBack() })
	}
	var recoveries []time.Duration
	for i := range uint64(*rounds) {
		if !testbed.Main(func(t testbed.TB) { recoveries = append(recoveries, newRound(t, *seed+i).run(*duration)...) }) {
			fmt.Printf("FAILED: the same faults come again with -seed %d -rounds 1\n", *seed+i)
			return false
		}
	}
	if slices.Sort(recoveries); len(recoveries) > 0 {
		fmt.Printf("ok: %d episodes; all clients worked again within %v of the median one's end, and %v of the worst\n",
			len(recoveries), recoveries[len(recoveries)/2], recoveries[len(recoveries)-1])
	}
	return true
}
