/** Words are often run together, as in `authtoken`, so these count within a word. The short ones count at its end. */
const SECRET =
  /token|secret|credential|signature|auth|jwt|hmac|pwd|pass(?:w|phrase|code)|sess(?:ion|id)|(?:sig(?:v|n|ned|ning)?|key(?:s|id)?|\bpass|\bsid)\b/;

/** Words that merely contain one of those. Listing these, and not the compounds, keeps an unknown compound hidden. */
const ORDINARY =
  /author(?!i[sz])|authentic(?!at)|tokeni[sz]|secretar|(?:ob|pos)session|(?:de|as|\bre|con|\ben|\bco|call)sign(?!at)|\b(?:mon|don|tur|turn|hoc|joc|lac|mic|hot|whis)key/g;

/** conda puts its token in the path, before the channel and the platform's folder. */
const CONDA_TOKEN = /\/t\/[\w-]+(?=(?:\/[^/?]+){1,6}\/(?:noarch|(?:linux|osx|win|freebsd|zos|emscripten|wasi)-\w+)\/)/;

/** Whether a query parameter looks like it grants access, judged by the words of its name. */
export function isSecretParameter(name: string): boolean {
  const words = name
    .replace(/%([\da-f]{2})/gi, (_, hex: string) => String.fromCharCode(parseInt(hex, 16)))
    .replace(/[^A-Za-z]+|(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])/g, ' ')
    .toLowerCase();
  return SECRET.test(words.replace(ORDINARY, ' '));
}

/** A URL fit for a log or a screen: conda's token and the values of parameters that look like secrets are hidden. */
export function redactUrl(url: string): string {
  if (url.includes('/t/')) url = url.replace(CONDA_TOKEN, '/t/[hidden]');
  if (!url.includes('?')) return url;
  return url.replace(/(?<=[?&])([^=&?]*)=[^&]*/g, (pair, name: string) =>
    isSecretParameter(name) ? `${name}=[hidden]` : pair,
  );
}
