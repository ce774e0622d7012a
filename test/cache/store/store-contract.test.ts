import { scene } from '../../support/scene';
import { storeContract } from '../../support/store-contract';

describe('the memory tier', () =>
  storeContract(async () => {
    const only = await scene();
    return { writer: only, reader: only };
  }));

describe('SQLite and files', () =>
  storeContract(async () => {
    const writer = await scene();
    return { writer, reader: await scene({ cache: { dir: writer.proxy.cacheDirectory } }, writer) };
  }));
