package sim

import (
	"testing"
	"time"

	"github.com/btrlog/pgbtrlog/internal/log/transport"
	"github.com/btrlog/pgbtrlog/internal/log/wire"
)

// loseNext drops the next n packets from one host to another.
func (s *scene) loseNext(n, from, to int) {
	s.net.tap = func(a, b wire.Addr, _ []byte) bool {
		if hostOf(a) != from || hostOf(b) != to {
			return true
		}
		n--
		return n < 0
	}
}

func (w *writer) resends() (n uint64) {
	for slot := range 3 {
		_, _, stats := w.Node(slot)
		n += stats.Resends
	}
	return n
}

// withoutC returns a writer that knows its round trips, and needs both A and B.
func (s *scene) withoutC() *writer {
	w := s.first(50)
	s.servers[C].kill()
	s.run(2 * aWhile)
	s.commit(w, 1)
	return w
}

func TestLostPacketCostsRoundTripsAndNotATimeout(t *testing.T) {
	for name, lose := range map[string]func(*scene){
		"the record":                 func(s *scene) { s.loseNext(1, W1, A) },
		"the record and the inquiry": func(s *scene) { s.loseNext(2, W1, A) },
		"the receipt":                func(s *scene) { s.loseNext(1, A, W1) },
		"the receipt and the answer": func(s *scene) { s.loseNext(2, A, W1) },
	} {
		t.Run(name, func(t *testing.T) {
			play(t, func(s *scene) {
				w := s.withoutC()
				began, before := s.now, w.resends()
				lose(s)
				s.commit(w, 1)
				s.require(s.now-began < 4*time.Millisecond, "the commit is prompt, and does not take %v", s.now-began)
				s.require(w.resends() == before+1, "one packet is sent again, not %d", w.resends()-before)
			})
		})
	}
}

func TestOnlyTheLostPieceOfARecordIsSentAgain(t *testing.T) {
	play(t, func(s *scene) {
		w := s.withoutC()
		before := w.resends()
		s.servers[A].stalled = true
		w.put(100)
		s.loseNext(1, W1, A)
		lsn := w.put(10 << 10)
		s.run(10 * time.Millisecond)
		s.require(w.resends() == before+1, "one packet is sent again while the disk stalls, not %d", w.resends()-before)
		s.servers[A].stalled = false
		s.atOnce("both commit", func() bool { return w.Committed() == lsn })
	})
}

func TestStalledDiskIsNotTakenForLoss(t *testing.T) {
	play(t, func(s *scene) {
		w := s.first(50)
		s.servers[A].stalled, s.servers[B].stalled = true, true
		lsn := w.put(20 << 10)
		s.run(time.Millisecond)
		before := s.sentBy(W1, A)
		s.staysAt(w, lsn-1)
		s.staysAt(w, lsn-1)
		s.require(w.resends() == 0, "nothing is sent again, not %d packets", w.resends())
		s.require(s.sentBy(W1, A)-before < 2000, "inquiries back off, and do not take %d bytes", s.sentBy(W1, A)-before)

		s.loseNext(1, A, W1)
		s.servers[A].stalled = false
		s.require(s.until(aWhile, func() bool { return w.Committed() == lsn }), "a receipt that is lost after the stall is noticed")
	})
}

func TestMorePendingPacketsThanOneAnswerListsAreNotTakenForLost(t *testing.T) {
	play(t, func(s *scene) {
		s.config.Window, s.config.Pipeline = 100, 100
		w := s.first(50)
		s.servers[A].stalled = true
		s.commit(w, 2*wire.MaxHeld)
		s.run(aWhile)
		s.require(w.resends() == 0, "nothing is sent again, not %d packets", w.resends())
	})
}

func TestNodeOfTheFirstReleaseGetsNoInquiry(t *testing.T) {
	play(t, func(s *scene) {
		w := s.withoutC()
		before := s.servers[A].node.Rejected.Load()
		s.loseNext(1, W1, A)
		s.commit(w, 1)
		s.require(s.servers[A].node.Rejected.Load() == before, "it rejects nothing")
	}, legacy)
}

func TestWriterLeavesAPathThatCarriesOnlyItsInquiries(t *testing.T) {
	play(t, func(s *scene) {
		w := s.first(50)
		s.net.tap = func(from, _ wire.Addr, p []byte) bool { return hostOf(from) != W1 || from.TCP || len(p) < 900 }
		lsn := w.put(900)
		s.require(s.until(3*aWhile, func() bool { return w.Committed() == lsn }), "the record commits over TCP")
	})
}

func TestPathThatCarriesHellosButNoBurstsIsLeftForTCP(t *testing.T) {
	play(t, func(s *scene) {
		w := s.first(50)
		s.net.tap = func(from, _ wire.Addr, p []byte) bool {
			kind := transport.Kind(p[2])
			return from.TCP || len(p) < transport.MinPacket || kind == transport.Hello || kind == transport.Welcome
		}
		lsn := w.put(5000)
		s.require(s.until(2*aWhile, func() bool { return w.Committed() == lsn }), "the record commits")
		s.readsAll()
		s.run(30 * time.Second)
		lsn = w.put(5000)
		s.atOnce("the next one commits", func() bool { return w.Committed() == lsn })

		s.heal()
		s.run(time.Minute)
		tcp, _ := w.group.Path(A)
		s.require(!tcp, "the writer tries UDP again")
	})
}

func TestEarlierStallDoesNotSlowTheNextResend(t *testing.T) {
	play(t, func(s *scene) {
		w := s.withoutC()
		s.servers[A].stalled = true
		lsn := w.put(20 << 10)
		s.run(30 * time.Second)
		s.servers[A].stalled = false
		s.await("it commits", func() bool { return w.Committed() == lsn })
		s.loseNext(1, W1, A)
		began := s.now
		s.commit(w, 1)
		s.require(s.now-began < 200*time.Millisecond, "the next commit does not take %v", s.now-began)
	})
}

func TestPacketsOfABurstHaveOneSize(t *testing.T) {
	for _, size := range []int{1, 100, 700, 5000} {
		play(t, func(s *scene) {
			s.config.Window, s.config.Pipeline = 1000, 1
			w := s.first(1)
			short := map[int]int{}
			s.net.tap = func(from, to wire.Addr, p []byte) bool {
				if len(p) > 200 && len(p) != transport.MinPacket && (hostOf(to) == A || hostOf(to) == R) {
					short[hostOf(to)]++
				}
				return true
			}
			var lsn uint64
			for range 20000 / (size + 20) {
				lsn = w.put(size)
			}
			s.await("all commit", func() bool { return w.Committed() == lsn })
			s.run(10 * time.Millisecond)
			s.readsAll()
			s.require(short[A] <= 2 && short[R] <= 1, "only a burst's last packet is short, not %v of records of %d bytes", short, size)
		})
	}
}
