package replica

import (
	"encoding/binary"
	"reflect"
	"slices"
	"strings"
	"testing"
	"unicode/utf16"
)

func inUTF16(order binary.AppendByteOrder, text string) string {
	var data []byte
	for _, unit := range utf16.Encode([]rune(text)) {
		data = order.AppendUint16(data, unit)
	}
	return string(data)
}

func TestUserlistAsPeopleSaveIt(t *testing.T) {
	const plain = "\"anna\" \"pä ss;#\"\n\"b\"\"ob\" \"say \"\"hi\"\"\"\n"
	want := userlist{}
	want["anna"], _ = deriveVerifier("anna", "pä ss;#")
	want[`b"ob`], _ = deriveVerifier(`b"ob`, `say "hi"`)
	for name, text := range map[string]string{
		"plain":            plain,
		"CRLF and a BOM":   "\ufeff" + strings.ReplaceAll(plain, "\n", "\r\n"),
		"CR":               strings.ReplaceAll(plain, "\n", "\r"),
		"no last newline":  strings.TrimSpace(plain),
		"blank lines":      "\n \t\n" + strings.ReplaceAll(plain, "\n", " \n\n  "),
		"comments":         "; \"eve\" \"x\"\n# caf\xe9\n" + strings.ReplaceAll(plain, "\n", " ; until May\n"),
		"a third field":    strings.ReplaceAll(plain, "\n", " \"\"\n"),
		"tabs":             strings.ReplaceAll(plain, `" "`, "\"\t\t\""),
		"two files joined": "\ufeff" + strings.Replace(plain, "\n", "\n\ufeff", 1),
		"decomposed":       strings.ReplaceAll(plain, "ä", "a\u0308"),
		"UTF-16LE":         inUTF16(binary.LittleEndian, "\ufeff"+plain),
		"UTF-16BE":         inUTF16(binary.BigEndian, "\ufeff"+plain),
	} {
		got, err := parseUserlist([]byte(text), func(line int, problem string) { t.Errorf("%s: line %d: %s", name, line, problem) })
		if err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%s: got %d users, %v", name, len(got), err)
		}
	}
}

func TestBadUserlistNamesTheLineAndNotThePassword(t *testing.T) {
	for _, line := range []string{
		`anna hunter2`, `"anna" hunter2`, `"anna" "hunter2`, `"anna","hunter2"`, `"anna" "hunter2"x"`, `"hunter2"`, `"" "hunter2"`,
		`“anna” “hunter2”`, "\"anna\" \"hunter2\xe9\"", `"anna" "SCRAM-SHA-256$4096:hunter2=$AA==:AA=="`,
		inUTF16(binary.LittleEndian, `"anna" "hunter2"`),
	} {
		_, err := parseUserlist([]byte("\"ok\" \"ok\"\r\n\r\n"+line), func(int, string) {})
		if err == nil || !strings.HasPrefix(err.Error(), "line 3") || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("%q: %v", line, err)
		}
	}
}

func TestUselessUserlistEntriesAreWarnedOf(t *testing.T) {
	text := `"old" "md5` + strings.Repeat("0f", 16) + "\"\n\"open\" \"\"\n\"twice\" \"a\"\n\"twice\" \"b\"\n"
	var lines []int
	got, err := parseUserlist([]byte(text), func(line int, _ string) { lines = append(lines, line) })
	last, _ := deriveVerifier("twice", "b")
	if err != nil || !reflect.DeepEqual(got, userlist{"twice": last}) || !slices.Equal(lines, []int{1, 2, 4}) {
		t.Fatalf("got %d users, warnings on lines %v, %v", len(got), lines, err)
	}
}

func FuzzParseUserlist(f *testing.F) {
	key := strings.Repeat("A", 43) + "="
	f.Add([]byte("\ufeff\"a\" \"b\"\r\n; c\n\"d\" \"SCRAM-SHA-256$4096:c2FsdA==$" + key + ":" + key + "\""))
	f.Add([]byte(inUTF16(binary.LittleEndian, "\ufeff\"a\" \"b\"")))
	f.Fuzz(func(t *testing.T, data []byte) {
		users, _ := parseUserlist(data, func(int, string) {})
		for name, v := range users {
			if name == "" || len(v.StoredKey) != 32 || len(v.ServerKey) != 32 || v.Iters < 1 {
				t.Fatalf("user %q has the verifier %+v", name, v)
			}
		}
	})
}
