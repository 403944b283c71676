//go:build long

package integration

import (
	"encoding/json"
	"fmt"
	"net/http"
	"net/url"
	"os"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/btrlog/pgbtrlog/internal/lab/testbed"
)

// role is a way to the store that allows only what one of the shipped policies does.
type role struct {
	url    string
	mu     sync.Mutex
	denied []string
}

func newRole(t *testing.T, s3 *testbed.S3, name string) *role {
	text, err := os.ReadFile("../packaging/policies/" + name + ".json")
	testbed.Must(t, err)
	store, err := url.Parse(s3.URL)
	testbed.Must(t, err)
	var policy struct {
		Statement []struct {
			Action   string
			Resource []string
		}
	}
	testbed.Must(t, json.Unmarshal(text, &policy))
	var allowed []string
	filled := strings.NewReplacer("arn:aws:s3:::BUCKET", "/"+store.Host, "/PREFIX", store.Path, "LOG", "main", ".", `\.`, "*", ".*")
	for _, s := range policy.Statement {
		for _, resource := range s.Resource {
			allowed = append(allowed, s.Action+" "+filled.Replace(resource))
		}
	}
	allows := regexp.MustCompile("^(" + strings.Join(allowed, "|") + ")$")
	actions := map[string]string{http.MethodGet: "s3:GetObject", http.MethodPut: "s3:PutObject", http.MethodDelete: "s3:DeleteObject"}
	kms := kmsAllows(t, filled)
	r := new(role)
	r.url = s3.Proxy(func(w http.ResponseWriter, request *http.Request, next http.Handler) {
		asked := actions[request.Method] + " " + request.URL.Path
		if strings.Trim(request.URL.Path, "/") == store.Host {
			asked = "s3:ListBucket /" + store.Host
		}
		if allows.MatchString(asked) && kms(asked) {
			next.ServeHTTP(w, request)
			return
		}
		r.mu.Lock()
		defer r.mu.Unlock()
		r.denied = append(r.denied, asked)
		testbed.S3Error(w, http.StatusForbidden, "AccessDenied", "Access Denied")
	})
	return r
}

// kmsAllows judges requests as a bucket with a KMS key does: S3 uses the key with the caller's rights, and names the object.
func kmsAllows(t *testing.T, filled *strings.Replacer) func(asked string) bool {
	text, err := os.ReadFile("../packaging/policies/kms.json")
	testbed.Must(t, err)
	var policy struct {
		Statement [1]struct {
			Action    []string
			Condition struct {
				StringLike struct {
					Objects []string `json:"kms:EncryptionContext:aws:s3:arn"`
				}
			}
		}
	}
	testbed.Must(t, json.Unmarshal(text, &policy))
	s := policy.Statement[0]
	objects := regexp.MustCompile("^(" + filled.Replace(strings.Join(s.Condition.StringLike.Objects, "|")) + ")$")
	needs := map[string]string{"s3:GetObject": "kms:Decrypt", "s3:PutObject": "kms:GenerateDataKey"}
	return func(asked string) bool {
		action, object, _ := strings.Cut(asked, " ")
		return needs[action] == "" || slices.Contains(s.Action, needs[action]) && objects.MatchString(object)
	}
}

func TestLongEachRoleWorksWithinItsPolicy(t *testing.T) {
	t.Parallel()
	s3 := testbed.StartS3(t)
	roles := map[string]*role{}
	for _, name := range []string{"node", "sink", "reader", "follower", "backup", "admin"} {
		roles[name] = newRole(t, s3, name)
	}
	as := func(name string, args ...string) testbed.Command {
		return testbed.Btrlog(t, append(args, "--store", roles[name].url, "--log", "main")...)
	}
	testbed.StartCluster(t, testbed.ClusterOptions{Store: s3.URL, NodeArgs: []string{"--store", roles["node"].url, "--flush-age", "1s"}})
	primary := testbed.StartPostgres(t, testbed.PostgresOptions{})
	sink := as("sink", "sink", "-d", primary.ConnInfo()).Start(t)
	primary.RequireSync("btrlog")
	backup := primary.BackupWithoutWAL()
	port := testbed.Port(t)
	as("follower", "follow", "--trust", "--listen", fmt.Sprint("127.0.0.1:", port)).Start(t).WaitOutput("following")
	primary.Tool("pg_receivewal", "--port", fmt.Sprint(port), "--slot", "kept", "--create-slot").MustRun(t)
	load := testbed.StartLoad(t, primary.ConnInfo(), 2)
	load.WaitMore(50)
	awaitStatus(t, roles["reader"].url, "protected", `"archived":`, `"received":`)
	as("sink", "backup", "-d", primary.ConnInfo()).MustRun(t)
	as("backup", "backup", "-d", primary.ConnInfo()).MustRun(t)
	as("sink", "doctor", "-d", primary.ConnInfo()).MustRun(t)

	// The nodes close the log of a sink that dies, which takes its metadata.
	sink.Kill()
	primary.Destroy()
	load.Stop()
	restored := backup.Recovery(testbed.RestoreCommand(t, roles["reader"].url, "main"))
	restored.Start()
	restored.WaitPromoted()
	load.Verify(restored)
	as("reader", "verify").MustRun(t)
	as("reader", "backups").MustRun(t)
	as("admin", "expire", "--keep-backups", "1").MustRun(t)
	as("sink", "fence").MustRun(t)
	as("admin", "trim", "--before", backup.Dir).MustRun(t)

	for name, r := range roles {
		r.mu.Lock()
		// Status and doctor try the nodes' key, and do without it.
		if denied := slices.DeleteFunc(r.denied, func(s string) bool { return name != "node" && strings.HasSuffix(s, "/node.key") }); len(denied) > 0 {
			t.Errorf("the %s was denied %q", name, denied)
		}
		r.mu.Unlock()
	}
	for _, name := range []string{"reader", "follower", "backup"} {
		if r := as(name, "log", "delete", "--force").Run(t); r.Code != 2 || !strings.Contains(r.Stderr, "keys/write-") {
			t.Errorf("the %s was not kept from the write key: %+v", name, r)
		}
	}
}
