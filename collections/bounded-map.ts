/** A Map that forgets its oldest key to make room for a new one. */
export class BoundedMap<Key, Value> extends Map<Key, Value> {
  // A fresh iterator would walk past every deleted slot again on each eviction.
  private oldest: Iterator<Key> | undefined;

  constructor(private readonly capacity: number) {
    super();
  }

  override set(key: Key, value: Value): this {
    super.set(key, value);
    if (this.size > this.capacity) this.delete((this.oldest ??= this.keys()).next().value as Key);
    return this;
  }

  override delete(key: Key): boolean {
    // An iterator that rests keeps every table that the map has outgrown alive.
    if (this.size <= this.capacity) this.oldest = undefined;
    return super.delete(key);
  }
}
