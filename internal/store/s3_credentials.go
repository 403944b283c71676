package store

import (
	"context"
	"errors"
	"net"
	"net/http"
	"sync/atomic"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/credentials/ec2rolecreds"
)

// checkedCredentials tells having no credentials from an outage of their source.
type checkedCredentials struct {
	aws.CredentialsProvider
	found atomic.Bool
}

type noCredentialsError struct{ error }

func (c *checkedCredentials) Retrieve(ctx context.Context) (aws.Credentials, error) {
	credentials, err := c.CredentialsProvider.Retrieve(ctx)
	if err == nil {
		c.found.Store(true)
	} else if !c.found.Load() && ctx.Err() == nil && !c.isOutage(err) {
		err = noCredentialsError{err}
	}
	return credentials, err
}

// isOutage judges a first failure, which is all that a short-lived restore ever sees.
func (c *checkedCredentials) isOutage(err error) bool {
	if e, ok := errors.AsType[answered](err); ok && e.HTTPStatusCode() != 0 {
		return e.HTTPStatusCode() == http.StatusTooManyRequests || e.HTTPStatusCode() >= 500
	}
	// The SDK asks for an instance's role when nothing is set, so silence there may just mean another kind of machine.
	_, silent := errors.AsType[*net.OpError](err)
	return (silent || errors.Is(err, context.DeadlineExceeded)) && !aws.IsCredentialsProvider(c.CredentialsProvider, (*ec2rolecreds.Provider)(nil))
}

type answered interface {
	error
	HTTPStatusCode() int
}
