std = "lua54"
max_line_length = 140
include_files = { "lua/", "tests/", "bench/" }
read_globals = { "prosody" }
globals = { "module" }

-- wrk's scripts talk to it through globals.
files["bench/*.lua"] = { std = "luajit", globals = { "wrk", "init", "request", "response", "setup", "done" } }
