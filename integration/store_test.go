package integration

import (
	"os"
	"path/filepath"
	"syscall"
	"testing"

	"github.com/btrlog/pgbtrlog/internal/lab/testbed"
)

func TestANodeWaitsForItsStoreToBeMounted(t *testing.T) {
	t.Parallel()
	dir := filepath.Join(testbed.Dir(t), "store")
	node := testbed.NewCluster(t, testbed.ClusterOptions{Store: dir, Nodes: 1}).Nodes[0]
	testbed.Must(t, os.Rename(dir, dir+"-away"))
	testbed.Must(t, os.Mkdir(dir, 0o755))
	node.Launch()
	node.WaitOutput("waiting for the store")
	testbed.Must(t, syscall.Rename(dir+"-away", dir))
	node.WaitReady()
}
