/** URLs as they come from the environment: in quotes, or several in one text. */

/** `docker --env-file` keeps the quotes that a shell would take off. */
export const unquote = (text: string): string => text.trim().replace(/^(["'])(.*)\1$/s, "$2")

const SCHEME = "[a-z][a-z\\d+.-]*://"
/** Only before a scheme, since a password may hold a comma or a semicolon. */
const SEPARATOR = new RegExp(`[\\s,;]+(?=["']?${SCHEME})`, "i")
const HOSTS = new RegExp(`^(${SCHEME}(?:[^@/?]*@)?)([^@/?]*,[^@/?]*)([/?][^@]*)?$`, "i")

/** `amqp://user:secret@a,b:5673/vhost` stands for one URL for each host. */
const forEachHost = (url: string): Array<string> => {
  const [, start, list, end = ""] = HOSTS.exec(url) ?? []
  const hosts = list?.split(",").map((host) => host.trim())
  // An empty host would mean localhost.
  return hosts === undefined || hosts.includes("") ? [url] : hosts.map((host) => start + host + end)
}

/** Takes commas, semicolons or white space between URLs, and a JSON array. What is malformed is left for the parser. */
export const splitUrls = (text: string): Array<string> => {
  const trimmed = text.trim()
  // In `"a","b"` the outer quotes are no pair.
  const inner = /^(["'])(?:(?!\1).)*\1$/s.test(trimmed) ? unquote(trimmed) : trimmed
  const urls = inner
    .replace(/^\[(.*)\]$/s, "$1")
    .trim()
    .split(SEPARATOR)
  if (urls.length > 1) urls.push(urls.pop()!.replace(/[,;]$/, ""))
  return urls.map(unquote).flatMap(forEachHost)
}
