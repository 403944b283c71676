package store_test

import (
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/btrlog/pgbtrlog/internal/store"
	"github.com/btrlog/pgbtrlog/internal/testbed"
)

func TestS3Failures(t *testing.T) {
	server := testbed.StartS3(t)
	answering := func(status int) string {
		return server.Proxy(func(w http.ResponseWriter, _ *http.Request, _ http.Handler) { w.WriteHeader(status) })
	}
	outage := errors.New("an error that is worth retrying")

	t.Run("missing bucket", func(t *testing.T) {
		wantUnusable(t, open(t, strings.Replace(server.URL, "//bucket", "//other", 1)), store.ErrMisconfigured)
	})
	t.Run("wrong secret", func(t *testing.T) {
		t.Setenv("AWS_SECRET_ACCESS_KEY", "wrong")
		wantUnusable(t, open(t, server.URL), store.ErrMisconfigured)
	})
	t.Run("no credentials", func(t *testing.T) {
		t.Setenv("AWS_ACCESS_KEY_ID", "")
		wantUnusable(t, open(t, server.URL), store.ErrMisconfigured)
	})
	t.Run("a source of credentials that fails", func(t *testing.T) {
		t.Setenv("AWS_ACCESS_KEY_ID", "")
		t.Setenv("AWS_MAX_ATTEMPTS", "1")
		var status atomic.Int32
		source := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(int(status.Load())) }))
		t.Setenv("AWS_CONTAINER_CREDENTIALS_FULL_URI", source.URL)
		get := func() error {
			_, _, err := open(t, server.URL).Get(t.Context(), "key")
			return err
		}
		for code, want := range map[int32]error{http.StatusForbidden: store.ErrMisconfigured, http.StatusTooManyRequests: outage, http.StatusServiceUnavailable: outage} {
			status.Store(code)
			wantErr(t, fmt.Sprint("HTTP ", code), get(), want)
		}
		source.Close()
		wantErr(t, "no answer", get(), outage)
	})
	t.Run("404 from another kind of server", func(t *testing.T) {
		wantUnusable(t, open(t, answering(http.StatusNotFound)), store.ErrMisconfigured)
	})
	t.Run("503", func(t *testing.T) { wantUnusable(t, open(t, answering(http.StatusServiceUnavailable)), outage) })
	t.Run("409", func(t *testing.T) {
		if err := open(t, answering(http.StatusConflict)).Create(t.Context(), "key", nil); !errors.Is(err, store.ErrConflict) {
			t.Errorf("got %v", err)
		}
	})
	t.Run("endpoint from the environment", func(t *testing.T) {
		t.Setenv("AWS_ENDPOINT_URL", "http://"+server.Addr)
		wantErr(t, "check", store.Check(t.Context(), open(t, "s3://bucket"), ""), nil)
	})
	t.Run("ignored conditions", func(t *testing.T) {
		wantErr(t, "the proxy alone", store.Check(t.Context(), open(t, server.Ignoring()), "check/"), nil)
		for _, header := range []string{"If-None-Match", "If-Match"} {
			err := store.Check(t.Context(), open(t, server.Ignoring(header)), "check/")
			if !errors.Is(err, store.ErrMisconfigured) || !strings.Contains(err.Error(), header) {
				t.Errorf("without %s: %v", header, err)
			}
		}
	})
	t.Run("lost replies do not fail the check", func(t *testing.T) {
		var puts atomic.Int32
		lossy := server.Proxy(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
			if r.Method == http.MethodPut && puts.Add(1)%2 == 1 {
				next.ServeHTTP(httptest.NewRecorder(), r)
				w.WriteHeader(http.StatusInternalServerError)
				return
			}
			next.ServeHTTP(w, r)
		})
		wantErr(t, "check", store.Check(t.Context(), open(t, lossy), "check/"), nil)
	})
	server.Kill()
	t.Run("server down", func(t *testing.T) { wantUnusable(t, open(t, server.URL), outage) })
}
