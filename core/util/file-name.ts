/**
 * Whether a digest or a file's name is safe as one part of a path or a cache key. Such a name has no
 * separator or escape, is not `..`, and is short enough for every file system.
 */
export function isFileName(name: string): boolean {
  return /^\w[\w.-]{0,127}$/.test(name);
}
