package main

import (
	"flag"
	"fmt"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

var updateReference = flag.Bool("update-reference", false, "rewrite docs/reference/commands.md")

func TestCommandReferenceIsCurrent(t *testing.T) {
	const path = "../../docs/reference/commands.md"
	want := reference(newRoot())
	if *updateReference {
		if err := os.WriteFile(path, []byte(want), 0o644); err != nil {
			t.Fatal(err)
		}
	}
	if got, err := os.ReadFile(path); err != nil || string(got) != want {
		t.Errorf("%s differs from the commands' help: run make reference (%v)", path, err)
	}
}

// pages are where the manual describes a command. The reference links to them, and does not repeat the help's description.
var pages = map[string]string{
	"backup":      "operate/backups.md#taking-one",
	"backups":     "operate/backups.md#what-can-be-recovered",
	"clone":       "recover/recovery.md",
	"doctor":      "operate/doctor.md",
	"expire":      "operate/backups.md#expiring",
	"fence":       "recover/fence.md",
	"follow":      "operate/replicas.md",
	"log salvage": "recover/salvage.md",
	"promote":     "recover/fence.md#promoting-a-standby",
	"recover":     "recover/recovery.md",
	"rehearse":    "operate/rehearsal.md",
	"release":     "start/run.md#the-directorys-guard-and-leaving",
	"restore":     "recover/restore.md",
	"run":         "start/run.md",
	"sink":        "reference/sink.md",
	"status":      "operate/status.md",
	"trim":        "operate/archive.md#trim",
	"verify":      "operate/archive.md#verify",
}

func reference(root *cobra.Command) string {
	var index, sections strings.Builder
	all := runnable(root)
	shared := sharedRows(all)
	for i, cmd := range all {
		fmt.Fprintf(&index, "| %s | %s |\n", linkTo(cmd), cmd.Short)
		synopsis, see := strings.TrimSpace(cmd.UseLine()+"\n\n"+cmd.Long), ""
		if page := pages[strings.TrimPrefix(cmd.CommandPath(), "btrlog ")]; page != "" {
			synopsis, see = cmd.UseLine(), fmt.Sprintf("\n[%s](../%s).\n", cmd.Short, page)
		}
		fmt.Fprintf(&sections, "\n## %s\n\n```\n%s\n```\n%s%s", cmd.CommandPath(), synopsis, see, ownFlags(cmd, shared, all[:i]))
	}
	return `# Command reference

Generated from the commands' help by ` + "`make reference`; `btrlog COMMAND --help`" + ` says more, with examples.
[The command line](cli.md) explains environment variables, sizes and exit codes.

| Command | Does |
|---|---|
` + index.String() + "\nEvery command takes:\n" + flagTable(flagRows(root.PersistentFlags())) +
		"\nMany take these, where their section says so:\n" + flagTable(shared) + sections.String()
}

// runnable returns the commands below cmd, but for those that only group others.
func runnable(cmd *cobra.Command) (all []*cobra.Command) {
	for _, sub := range cmd.Commands() {
		if sub.HasAvailableSubCommands() {
			all = append(all, runnable(sub)...)
		} else if sub.IsAvailableCommand() {
			all = append(all, sub)
		}
	}
	return all
}

func linkTo(cmd *cobra.Command) string {
	path := cmd.CommandPath()
	return fmt.Sprintf("[`%s`](#%s)", strings.TrimPrefix(path, "btrlog "), strings.ReplaceAll(path, " ", "-"))
}

// sharedRows returns the flags that read the same in many commands. The reference describes them once.
func sharedRows(all []*cobra.Command) (shared []string) {
	const many = 5
	uses := map[string]int{}
	for _, cmd := range all {
		for _, row := range flagRows(cmd.LocalFlags()) {
			if uses[row]++; uses[row] == many {
				shared = append(shared, row)
			}
		}
	}
	slices.Sort(shared)
	return shared
}

// ownFlags describes a command's flags. It only names the shared ones, and any few that an earlier command has too.
func ownFlags(cmd *cobra.Command, shared []string, earlier []*cobra.Command) string {
	const few = 3
	var text string
	own := flagRows(cmd.LocalFlags())
	refer := func(label string, described []string, atLeast int) {
		var names, rest []string
		for _, row := range own {
			if slices.Contains(described, row) {
				names = append(names, "`"+flagName.FindString(row)+"`")
			} else {
				rest = append(rest, row)
			}
		}
		if len(names) >= atLeast {
			text, own = text+"\n"+label+": "+strings.Join(names, ", ")+".\n", rest
		}
	}
	refer("Shared flags", shared, 1)
	for _, other := range earlier {
		refer("As for "+linkTo(other), flagRows(other.LocalFlags()), few)
	}
	return text + flagTable(own)
}

var flagName = regexp.MustCompile(`--[\w-]+`)

func flagRows(flags *pflag.FlagSet) (rows []string) {
	flags.VisitAll(func(f *pflag.Flag) {
		value, usage := pflag.UnquoteUsage(f)
		name := strings.TrimSpace("--" + f.Name + " " + value)
		if f.Shorthand != "" {
			name = "-" + f.Shorthand + ", " + name
		}
		switch f.DefValue {
		case "", "0", "0s", "false", "[]":
		default:
			usage += " (default " + f.DefValue + ")"
		}
		if !f.Hidden {
			rows = append(rows, fmt.Sprintf("| `%s` | %s |\n", name, strings.NewReplacer("|", `\|`, "*", `\*`).Replace(usage)))
		}
	})
	return rows
}

func flagTable(rows []string) string {
	if len(rows) == 0 {
		return ""
	}
	return "\n| Flag | Meaning |\n|---|---|\n" + strings.Join(rows, "")
}
