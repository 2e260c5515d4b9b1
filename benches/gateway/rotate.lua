-- For wrk: sends the requests of a file in turn. Each line has a path, a space and a credential.
-- Arguments: the file, the method, the body, and "once" to stop at the end of the file.

local prepared, sent, is_once = {}, 0, false

function init(arguments)
  local file, method, body, how = unpack(arguments, 1, 4)
  is_once = how == "once"
  for line in io.lines(file) do
    local path, credential = line:match("(%S+) (%S*)")
    local headers = { Authorization = credential ~= "" and "Bearer " .. credential or nil }
    table.insert(prepared, wrk.format(method, path, headers, body ~= "" and body or nil))
  end
end

function request()
  if is_once and sent >= #prepared then
    wrk.thread:stop()
    return ""
  end
  sent = sent + 1
  return prepared[(sent - 1) % #prepared + 1]
end

function done(summary)
  local errors = summary.errors
  print("counted", summary.requests, errors.status, errors.connect + errors.read + errors.write)
end
