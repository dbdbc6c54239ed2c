package main

import "charms/server/admincli"

// adminCommands are invite, status and the other commands that work on the database.
type adminCommands struct{ admincli.Commands }
