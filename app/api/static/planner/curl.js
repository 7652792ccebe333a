// The page's calls as a shell script.

const quoted = (text) => `'${text.replaceAll("'", "'\\''")}'`;
const isObject = (value) => value?.constructor === Object;

/** One line for each part of the request. An id that the script makes is left to its variable. */
function body(request, variables) {
  const inline = (value, name) => {
    if (name.endsWith("_id") && variables.has(value)) return `"'"$${variables.get(value)}"'"`;
    if (isObject(value)) return `{${members(value).join(", ")}}`;
    return quoted(JSON.stringify(value)).slice(1, -1);
  };
  const members = (object) => Object.entries(object).map(([name, value]) => `"${name}": ${inline(value, name)}`);
  return `'{\n  ${members(request).join(",\n  ")}}'`;
}

/** `uploads` has, by the name of its variable, what was stored for the request. */
export function script(request, uploads, keyed) {
  const curl = `curl -sS --fail-with-body${keyed ? ' -H "Authorization: Bearer $KEY"' : ""}`;
  const fromFiles = Object.entries(uploads).filter(([, stored]) => stored.fileName);
  const variables = new Map(fromFiles.map(([name, stored]) => [stored.id, name]));
  return [
    `API=\${API:-${location.origin}}`,
    `field() { python3 -c "import json, sys; d = json.load(sys.stdin); print(d.get('$1') or sys.exit(d))"; }`,
    "",
    ...fromFiles.map(
      ([name, { path, fileName }]) =>
        `${name}=$(${curl} "$API"${quoted(path)} --data-binary @${quoted(`./${fileName}`)} | field id)`,
    ),
    `JOB=$(${curl} "$API/v1/procurements" --data-binary ${body(request, variables)} | field id)`,
    `${curl} "$API/v1/procurements/$JOB?wait=60" | field state`,
    `echo "$API/v1/procurements/$JOB/report"`,
  ].join("\n");
}
