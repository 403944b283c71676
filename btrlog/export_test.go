package btrlog

// Freeze stops a writer as a pause of its process would, until thaw is called.
func Freeze(w *Writer) (thaw func()) {
	w.conn.mu.Lock()
	return w.conn.mu.Unlock
}
