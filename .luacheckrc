std = "lua54"
max_line_length = 140
include_files = { "**/*.lua" }
exclude_files = { "target/", "fuzz/target/" }
read_globals = { "prosody" }
globals = { "module" }

-- Prosody 0.12 also runs on Lua 5.1, whose own xpcall passes no arguments on: take util.xpcall's.
files["lua"] = { std = "min", not_globals = { "xpcall" } }

-- wrk's scripts talk to it through globals.
files["benches/*.lua"] = { std = "luajit", globals = { "wrk", "init", "request", "response", "setup", "done" } }

-- Redis runs this one.
files["src/store/shared/store.lua"] = { std = "lua51", read_globals = { "ARGV", "KEYS", "cjson", "redis" } }
