/**
 * A browser cannot set a WebSocket's headers, so a credential travels as one of its subprotocols.
 * That header can reach logs, so the credential should be a one-use ticket and not a key.
 */

const PREFIX = "bearer.";

export function protocolsWithKey(protocol: string, key: string | undefined): string[] {
  const encoded = btoa(key ?? "").replace(/[+/=]/g, (sign) => ({ "+": "-", "/": "_" })[sign] ?? "");
  return key ? [protocol, PREFIX + encoded] : [protocol];
}

export function offeredProtocols(header: string | undefined): string[] {
  return (header ?? "").split(",").map((protocol) => protocol.trim());
}

export function keyAmong(protocols: readonly string[]): string | undefined {
  const encoded = protocols.find((protocol) => protocol.startsWith(PREFIX))?.slice(PREFIX.length);
  try {
    return encoded && atob(encoded.replaceAll("-", "+").replaceAll("_", "/"));
  } catch {
    return undefined;
  }
}
