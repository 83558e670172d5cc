/**
 * What each value of JSON Schema's `format` allows. A pattern may leave out rare valid forms, but
 * it admits no invalid one. llguidance has patterns for some of these, and they admit 29 February
 * in any year, a leap second in any minute, and an address with no dot in its domain.
 */

const LEAP_YEAR = "[0-9]{2}(0[48]|[2468][048]|[13579][26])|([02468][048]|[13579][26])00";
const DAY = "(0[1-9]|1[0-2])-(0[1-9]|1[0-9]|2[0-8])|(0[13-9]|1[0-2])-(29|30)|(0[13578]|1[02])-31";
const DATE = `([0-9]{4}-(${DAY})|(${LEAP_YEAR})-02-29)`;
const MINUTE = "([01][0-9]|2[0-3]):[0-5][0-9]";
const TIME = `${MINUTE}:[0-5][0-9](\\.[0-9]{1,9})?([zZ]|[+-]${MINUTE})`;
const DURATION_TIME = "T([0-9]+H([0-9]+M([0-9]+S)?)?|[0-9]+M([0-9]+S)?|[0-9]+S)";
const DURATION_DATE = "([0-9]+Y([0-9]+M([0-9]+D)?)?|[0-9]+M([0-9]+D)?|[0-9]+D)";

const OCTET = "(25[0-5]|2[0-4][0-9]|1[0-9]{2}|[1-9]?[0-9])";
const GROUP = "[0-9a-fA-F]{1,4}";
/** Eight groups, or at most seven with `::` among them. */
const IPV6 = [
  `${GROUP}(:${GROUP}){7}`,
  `${GROUP}(:${GROUP}){6}::`,
  ...[0, 1, 2, 3, 4, 5, 6].map((before) => {
    const head = before === 0 ? "" : `${GROUP}(:${GROUP}){${before - 1}}`;
    return `${head}::(${GROUP}(:${GROUP}){0,${6 - before}})?`;
  }),
].join("|");

/** Six labels of 40 characters are within the 253 that a host name may have. */
const LABEL = "[a-zA-Z0-9]([a-zA-Z0-9-]{0,38}[a-zA-Z0-9])?";
const HOSTNAME = `${LABEL}(\\.${LABEL}){0,5}`;
const MAILBOX = "[a-zA-Z0-9!#$%&'*+/=?^_`{|}~-]";
/** Its parts are bounded, or the library could not intersect it with a `maxLength`. */
const EMAIL = `${MAILBOX}{1,24}(\\.${MAILBOX}{1,12}){0,3}@${LABEL}(\\.${LABEL}){1,3}`;
const WORD = "[a-zA-Z0-9]+(-[a-zA-Z0-9]+)*";

const ESCAPED = "%[0-9a-fA-F]{2}";
const PLAIN = `([a-zA-Z0-9._~!$&'()*+,;=-]|${ESCAPED})`;
const SEGMENT = `(${PLAIN}|[:@])`;
const PATH = `(/${SEGMENT}*)*`;
const QUERY_AND_FRAGMENT = `(\\?(${SEGMENT}|[/?])*)?(#(${SEGMENT}|[/?])*)?`;
const AUTHORITY = `//((${PLAIN}|:)+@)?${PLAIN}*(:[0-9]{1,5})?`;
const SCHEME = "[a-zA-Z][a-zA-Z0-9+.-]*:";
const URI = `${SCHEME}(${AUTHORITY}|/?${SEGMENT}+)${PATH}${QUERY_AND_FRAGMENT}`;
const URI_REFERENCE = `${URI}|((${PLAIN}+|/${SEGMENT}+)${PATH}|/)?${QUERY_AND_FRAGMENT}`;
const VARIABLE = "[a-zA-Z0-9_]+\\*?";
const POINTER = "(/([^~/]|~[01])*)*";
const BASE64 = "[a-zA-Z0-9+/]";
/** Literals and classes, each perhaps repeated. Groups cannot be balanced by a pattern. */
const REGEX =
  "\\^?(([a-zA-Z0-9 _.,:;@/-]|\\\\[dwsDWS.]|\\[\\^?(a-z|A-Z|0-9|[_. ])+\\])[*+?]?)*\\$?";

const STRING_FORMATS = {
  date: DATE,
  time: TIME,
  "date-time": `${DATE}[tT]${TIME}`,
  duration: `P(${DURATION_DATE}(${DURATION_TIME})?|${DURATION_TIME}|[0-9]+W)`,
  email: EMAIL,
  "idn-email": EMAIL,
  hostname: HOSTNAME,
  "idn-hostname": HOSTNAME,
  ipv4: `${OCTET}(\\.${OCTET}){3}`,
  ipv6: IPV6,
  uri: URI,
  iri: URI,
  url: `(https?|ftp)://(${WORD}\\.)+[a-zA-Z]{2,}(:[0-9]{2,5})?(/${SEGMENT}*${PATH}${QUERY_AND_FRAGMENT})?`,
  "uri-reference": URI_REFERENCE,
  "iri-reference": URI_REFERENCE,
  "uri-template": `([a-zA-Z0-9._~!$&()*+,;=:@/?#-]|${ESCAPED}|\\{[+#./;?&]?${VARIABLE}(,${VARIABLE})*\\})*`,
  uuid: "[0-9a-fA-F]{8}(-[0-9a-fA-F]{4}){3}-[0-9a-fA-F]{12}",
  "json-pointer": POINTER,
  "relative-json-pointer": `(0|[1-9][0-9]*)(#|${POINTER})`,
  regex: REGEX,
  byte: `(${BASE64}{4})*(${BASE64}{2}==|${BASE64}{3}=)?`,
};

/** The keywords that enforce each format. `byte`, `int32` and `int64` are OpenAPI's. */
export const FORMATS: ReadonlyMap<string, Record<string, unknown>> = new Map([
  ...Object.entries(STRING_FORMATS).map(([name, pattern]): [string, Record<string, unknown>] => [
    name,
    { pattern: `^(${pattern})$` },
  ]),
  ["int32", integerBetween(-(2 ** 31), 2 ** 31 - 1)],
  ["int64", integerBetween(Number.MIN_SAFE_INTEGER, Number.MAX_SAFE_INTEGER)],
]);

function integerBetween(minimum: number, maximum: number): Record<string, unknown> {
  return { type: ["integer", "string", "boolean", "null", "array", "object"], minimum, maximum };
}
