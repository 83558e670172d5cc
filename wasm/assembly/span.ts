/** A typed view of raw memory, with no length and no checks. Its address is its only state. */
@unmanaged
export class Span<T> {
  /** Allocates zeroed memory, which the caller must free. */
  static allocate<T>(length: i32): Span<T> {
    const bytes = <usize>length * sizeof<T>();
    const address = heap.alloc(bytes);
    memory.fill(address, 0, bytes);
    return changetype<Span<T>>(address);
  }

  @inline
  @operator("[]")
  read(index: i32): T {
    return load<T>(this.getAddress(index));
  }

  @inline
  @operator("[]=")
  write(index: i32, value: T): void {
    store<T>(this.getAddress(index), value);
  }

  @inline
  read4(index: i32): v128 {
    return v128.load(this.getAddress(index));
  }

  @inline
  write4(index: i32, value: v128): void {
    v128.store(this.getAddress(index), value);
  }

  @inline
  from(index: i32): Span<T> {
    return changetype<Span<T>>(this.getAddress(index));
  }

  @inline
  getAddress(index: i32): usize {
    return changetype<usize>(this) + ((<usize>index) << alignof<T>());
  }

  @inline
  clear(length: i32): void {
    memory.fill(changetype<usize>(this), 0, <usize>length * sizeof<T>());
  }

  copy(source: Span<T>, length: i32): void {
    memory.copy(changetype<usize>(this), changetype<usize>(source), <usize>length * sizeof<T>());
  }

  free(): void {
    heap.free(changetype<usize>(this));
  }
}

export function sumOfLanes(x: v128): f32 {
  const low = f32x4.extract_lane(x, 0) + f32x4.extract_lane(x, 1);
  return low + (f32x4.extract_lane(x, 2) + f32x4.extract_lane(x, 3));
}

/** a × b + c, lane by lane. */
export function multiplyAdd(a: v128, b: v128, c: v128): v128 {
  return f32x4.add(f32x4.mul(a, b), c);
}
