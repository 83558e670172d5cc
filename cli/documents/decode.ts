/** Turns a file's bytes into text, however the file was saved. */
import { analyse } from "chardet";

export interface Decoded {
  text: string;
  /** The legacy code page, where one had to be guessed. */
  guess?: string;
  /** What is wrong with the places where the text has U+FFFD. */
  damage?: string;
}

const MARKS: [encoding: string, bytes: number[]][] = [
  ["utf-32le", [0xff, 0xfe, 0, 0]],
  ["utf-32be", [0, 0, 0xfe, 0xff]],
  ["utf-16le", [0xff, 0xfe]],
  ["utf-16be", [0xfe, 0xff]],
  ["utf-8", [0xef, 0xbb, 0xbf]],
];
const SAMPLE_BYTES = 2 ** 16;
/** Below this, a guess is no better than assuming the most common code page. */
const MIN_CONFIDENCE = 50;
/** Tabs, line ends, form feeds and escapes are all the control characters that text has. */
// biome-ignore lint/suspicious/noControlCharactersInRegex: they are what it looks for
const BINARY = /[^\t-\r\x1a\x1b -\uffff]/;

/** `legacy` is the code page to read files in that turn out not to be Unicode. */
export function decodeText(bytes: Uint8Array, legacy?: string): Decoded {
  const marked = MARKS.find(([, mark]) => mark.every((byte, i) => bytes[i] === byte))?.[0];
  const unicode = marked ?? unmarkedUtf16(bytes) ?? "utf-8";
  const text = decodeAs(unicode, bytes);
  if (text !== undefined) return { text: normalise(text) };
  if (marked?.startsWith("utf-32")) throw new Error("it is UTF-32, but is damaged or cut short");
  if (marked || (!legacy && isMostlyUtf8(bytes))) {
    const damage = `it is ${unicode.toUpperCase()}, but is damaged or cut short`;
    return { text: normalise(new TextDecoder(unicode).decode(bytes)), damage };
  }

  normalise(new TextDecoder("latin1").decode(bytes.subarray(0, SAMPLE_BYTES)));
  const encoding = legacy ?? guessCodePage(bytes);
  const decoded = decodeAs(encoding, bytes);
  if (decoded === undefined) throw new Error(`it is neither Unicode nor ${encoding}`);
  return { text: normalise(decoded), guess: legacy ? undefined : encoding };
}

function normalise(text: string): string {
  if (BINARY.test(text)) throw new Error("it is a binary file");
  return text.replace(/^\uFEFF+/, "").replace(/\r+\n|\r/g, "\n");
}

function decodeAs(encoding: string, bytes: Uint8Array): string | undefined {
  try {
    if (!encoding.startsWith("utf-32"))
      return new TextDecoder(encoding, { fatal: true }).decode(bytes);
    const view = new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
    const pointAt = (_: unknown, i: number): string =>
      String.fromCodePoint(view.getUint32(4 * i, encoding.endsWith("le")));
    return Array.from({ length: Math.ceil(bytes.length / 4) }, pointAt).join("");
  } catch {
    return undefined;
  }
}

/** Spaces and line ends alone put many zero bytes on one side of each pair, and few on the other. */
function unmarkedUtf16(bytes: Uint8Array): string | undefined {
  const sample = bytes.subarray(0, SAMPLE_BYTES);
  const [even, odd] = [0, 1].map(
    (side) => sample.filter((b, i) => b === 0 && i % 2 === side).length,
  );
  if (Math.max(even!, odd!) < Math.max(sample.length / 50, 8 * Math.min(even!, odd!), 1))
    return undefined;
  return odd! > even! ? "utf-16le" : "utf-16be";
}

/** Reading such a file in a code page would garble every character that is whole. */
function isMostlyUtf8(bytes: Uint8Array): boolean {
  const others = new TextDecoder().decode(bytes).replace(/[\0-\x7f]+/g, "");
  return others.replaceAll("\uFFFD", "").length > 0.6 * others.length;
}

function guessCodePage(bytes: Uint8Array): string {
  const start = Math.max(0, bytes.findIndex((byte) => byte > 0x7f) - 1024);
  const best = analyse(bytes.subarray(start, start + SAMPLE_BYTES)).find(
    ({ name, confidence }) =>
      confidence >= MIN_CONFIDENCE &&
      !name.startsWith("UTF") &&
      decodeAs(name, bytes) !== undefined,
  );
  return best ? new TextDecoder(best.name).encoding : "windows-1252";
}
