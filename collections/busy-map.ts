/**
 * A map for values that come and go with requests. A plain Map that grows or shrinks leaves its old table behind with
 * the values still in it, and that keeps each of them alive until the next full collection.
 */
export class BusyMap<Key, Value> {
  private readonly cells = new Map<Key, { value: Value | undefined }>();

  get size(): number {
    return this.cells.size;
  }

  has(key: Key): boolean {
    return this.cells.has(key);
  }

  get(key: Key): Value | undefined {
    return this.cells.get(key)?.value;
  }

  set(key: Key, value: Value): void {
    this.cells.set(key, { value });
  }

  delete(key: Key): void {
    const cell = this.cells.get(key);
    if (!cell) return;
    cell.value = undefined;
    this.cells.delete(key);
  }

  values(): Value[] {
    return Array.from(this.cells.values(), ({ value }) => value!);
  }
}
