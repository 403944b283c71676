package main

import (
	"bytes"
	"crypto/rand"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/btrlog/pgbtrlog/internal/lab/testbed"
	"github.com/btrlog/pgbtrlog/internal/ops/loadgen"
)

// etcd is a client of three members' leader. It speaks gRPC, etcd's own protocol, and not the slower JSON
// gateway; one request type needs no library.
type etcd struct {
	b      *bench
	leader string
	urls   []string // of all members
	client *http.Client
	keys   atomic.Uint64
}

func (b *bench) etcd() *etcd {
	path := b.peer("etcd", "etcd-server")
	var clientURLs, peerURLs, members []string
	for i, place := range b.places {
		clientURLs, peerURLs = append(clientURLs, "http://"+place.Addr(b)), append(peerURLs, "http://"+place.Addr(b))
		members = append(members, fmt.Sprintf("m%d=%s", i, peerURLs[i]))
	}
	for i := range members {
		testbed.Command{Path: path, Confine: b.places[i].Enter, Args: []string{
			"--name", fmt.Sprint("m", i), "--data-dir", testbed.Dir(b) + "/data", "--initial-cluster", strings.Join(members, ","),
			"--listen-client-urls", clientURLs[i], "--advertise-client-urls", clientURLs[i],
			"--listen-peer-urls", peerURLs[i], "--initial-advertise-peer-urls", peerURLs[i],
		}}.Start(b)
	}
	var protocols http.Protocols
	protocols.SetUnencryptedHTTP2(true)
	e := &etcd{b: b, urls: clientURLs, client: &http.Client{Transport: &http.Transport{Protocols: &protocols}}}
	b.Cleanup(e.client.CloseIdleConnections)
	testbed.Eventually(b, "etcd's leader", func() bool {
		for _, e.leader = range clientURLs {
			if leads(e.leader) {
				return true
			}
		}
		return false
	})
	testbed.Retry(b, "etcd's first put", func() error { return e.put(nil) })
	return e
}

func leads(url string) bool {
	client := http.Client{Timeout: time.Second}
	response, err := client.Post(url+"/v3/maintenance/status", "application/json", strings.NewReader("{}"))
	if err != nil {
		return false
	}
	defer response.Body.Close()
	var status struct {
		Leader string
		Header struct {
			Member string `json:"member_id"`
		}
	}
	return json.NewDecoder(response.Body).Decode(&status) == nil && status.Leader != "" && status.Leader == status.Header.Member
}

// put stores a value under the next key.
func (e *etcd) put(value []byte) error {
	const frameHeader, keyField, valueField = 5, 1<<3 | 2, 2<<3 | 2
	m := append(make([]byte, frameHeader, 32+len(value)), keyField, 8)
	m = append(binary.BigEndian.AppendUint64(m, e.keys.Add(1)), valueField)
	m = append(binary.AppendUvarint(m, uint64(len(value))), value...)
	binary.BigEndian.PutUint32(m[1:], uint32(len(m)-frameHeader))
	response, err := e.client.Post(e.leader+"/etcdserverpb.KV/Put", "application/grpc", bytes.NewReader(m))
	if err != nil {
		return err
	}
	defer response.Body.Close()
	if _, err := io.Copy(io.Discard, response.Body); err != nil {
		return err
	}
	if response.Trailer.Get("Grpc-Status") != "0" {
		return errors.New("etcd refused a put: " + response.Header.Get("Grpc-Message") + response.Trailer.Get("Grpc-Message"))
	}
	return nil
}

func (e *etcd) puts(inFlight int) side {
	return func() figures {
		var latency loadgen.Histogram
		var running sync.WaitGroup
		begin := time.Now().Add(e.b.warmup())
		for range inFlight {
			running.Go(func() {
				value := make([]byte, recordSize)
				for time.Since(begin) < e.b.turn {
					rand.Read(value)
					start := time.Now()
					if testbed.Must(e.b, e.put(value)); time.Now().After(begin) {
						latency.Add(time.Since(start))
					}
				}
			})
		}
		running.Wait()
		f := percentiles(&latency)
		f["rate"] = float64(latency.Count()) / time.Since(begin).Seconds()
		return f
	}
}
