/** The bytes that a token stands for. Decoding by bytes lets a character span several tokens. */

export type Decoder = { type: string; decoders?: Decoder[] } | null;

const utf8 = new TextEncoder();

/** Byte-level BPE writes each byte as a printable character: itself, or the next one from U+0100. */
const BYTE_OF_CHARACTER = new Map<string, number>();
for (let byte = 0, moved = 0; byte < 256; byte++) {
  const isPrintable = (byte > 32 && byte < 127) || (byte > 160 && byte !== 173);
  BYTE_OF_CHARACTER.set(String.fromCharCode(isPrintable ? byte : 256 + moved++), byte);
}

/** Returns the function that turns a vocabulary entry into bytes, for this tokenizer's decoder. */
export function tokenByteDecoder(decoder: Decoder): (piece: string) => Uint8Array {
  const types = (decoder?.decoders ?? [decoder]).map((step) => step?.type);
  if (types.includes("ByteLevel")) return byteLevel;
  if (types.includes("Metaspace") || types.includes("ByteFallback")) return sentencePiece;
  throw new Error(`tokenizer.json: the decoder "${types.join(", ")}" is not supported.`);
}

function byteLevel(piece: string): Uint8Array {
  const bytes = [...piece].map((character) => BYTE_OF_CHARACTER.get(character));
  return bytes.includes(undefined) ? utf8.encode(piece) : Uint8Array.from(bytes as number[]);
}

function sentencePiece(piece: string): Uint8Array {
  const byte = /^<0x([0-9A-F]{2})>$/.exec(piece)?.[1];
  return byte ? Uint8Array.of(Number.parseInt(byte, 16)) : utf8.encode(piece.replaceAll("▁", " "));
}
