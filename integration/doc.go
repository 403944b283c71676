// Package integration tests the product as users run it: the built binary,
// PostgreSQL and an S3 server, each a real process.
package integration
