/** A stored key is `outrider_ID_SECRET`. Its public id is `key_ID`. See docs/formats.md. */

const KEY = /^outrider_([0-9a-f]{32})_[0-9a-f]{64}$/;

export function formatKey(id: string, secret: string): string {
  return `outrider_${id.slice("key_".length)}_${secret}`;
}

/** Returns a stored key's public id, or undefined if the text is not in a stored key's format. */
export function parseKeyId(key: string): string | undefined {
  const id = KEY.exec(key)?.[1];
  return id && `key_${id}`;
}

export function isKeyId(text: string): boolean {
  return /^key_[0-9a-f]{32}$/.test(text);
}
