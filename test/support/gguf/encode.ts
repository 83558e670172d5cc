/** GGUF's binary format, for f32 tensors. A plain number in the metadata is a u32. */

export const float = (value) => ({ type: 6, bytes: Buffer.from(Float32Array.of(value).buffer) });

export function encodeGguf(metadata, tensors) {
  const padded = (bytes) => Buffer.concat([bytes], 32 * Math.ceil(bytes.length / 32));
  const data = tensors.map(([, { values }]) => padded(Buffer.from(values.buffer)));
  const entries = Object.entries(metadata).filter(([, value]) => value !== undefined);
  const header = [Buffer.from("GGUF"), u32(3), u64(tensors.length), u64(entries.length)];
  for (const [key, value] of entries) {
    const { type, bytes } = typed(value);
    header.push(typed(key).bytes, u32(type), bytes);
  }
  let offset = 0;
  for (const [i, [name, { shape }]] of tensors.entries()) {
    header.push(typed(name).bytes, u32(shape.length), ...shape.toReversed().map(u64));
    header.push(u32(0), u64(offset));
    offset += data[i].length;
  }
  return Buffer.concat([padded(Buffer.concat(header)), ...data]);
}

function typed(value) {
  if (typeof value === "number") return { type: 4, bytes: u32(value) };
  if (typeof value === "boolean") return { type: 7, bytes: Buffer.of(Number(value)) };
  if (typeof value === "string")
    return { type: 8, bytes: Buffer.concat([u64(Buffer.byteLength(value)), Buffer.from(value)]) };
  if (!Array.isArray(value)) return value;
  const items = value.map(typed);
  const head = [u32(items[0].type), u64(items.length)];
  return { type: 9, bytes: Buffer.concat([...head, ...items.map((item) => item.bytes)]) };
}

export function int(value) {
  return { type: 5, bytes: u32(value) };
}

export function short(value) {
  return { type: 2, bytes: Buffer.from(Uint16Array.of(value).buffer) };
}

function u32(value) {
  return Buffer.from(Uint32Array.of(value).buffer);
}

function u64(value) {
  return Buffer.from(BigUint64Array.of(BigInt(value)).buffer);
}
